/** Past this many of either kind, findings are only counted. */
const MAX_LISTED = 200;

export type Check = 'records' | 'tree' | 'links' | 'entries' | 'chunks' | 'replicas' | 'blocks';

export interface Finding {
  readonly check: Check;
  readonly message: string;
}

export class Findings {
  readonly damage: Finding[] = [];
  readonly warnings: Finding[] = [];
  damageCount = 0;
  warningCount = 0;

  /** A way to report on one part of the system. */
  about(subject: string): Reporter {
    return {
      damage: (check, message) => {
        if (this.damageCount++ < MAX_LISTED) this.damage.push({ check, message: `${subject}: ${message}` });
      },
      warn: (check, message) => {
        if (this.warningCount++ < MAX_LISTED) this.warnings.push({ check, message: `${subject}: ${message}` });
      },
    };
  }
}

export interface Reporter {
  damage(check: Check, message: string): void;
  warn(check: Check, message: string): void;
}

/** A name, which is bytes, as text. */
export function quoted(name: string): string {
  return JSON.stringify(Buffer.from(name, 'latin1').toString());
}
