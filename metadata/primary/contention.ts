import type { Scope } from '../../proto/generated/session.js';

/** A lease that changes hands this often, each time within `QUIET_MS` of the last, is contended. */
const HANDOVERS = 4;
/** It is granted again once mounts have not taken turns at it for this long. */
const QUIET_MS = 1500;
const MAX_TRACKED = 16_384;

interface History {
  readonly scope: Scope;
  handovers: number;
  lastSession: number;
  lastConflictMs: number;
  lastWriteMs: number;
}

export const keyOfScope = ({ path, tree }: Scope): string => `${path.at(-2)} ${path.at(-1)} ${tree}`;

/** Finds what mounts are fighting over. It gets no lease, and is served one operation at a time. */
export class Contention {
  private readonly histories = new Map<string, History>();
  private readonly contended = new Set<History>();

  /** `session` had to recall the scope from another. */
  recalled(scope: Scope, session: number, nowMs: number): void {
    const key = keyOfScope(scope);
    let history = this.histories.get(key);
    if (!history) {
      if (this.histories.size >= MAX_TRACKED) return;
      history = { scope, handovers: 0, lastSession: 0, lastConflictMs: nowMs, lastWriteMs: nowMs };
      this.histories.set(key, history);
    }
    if (history.lastSession !== session) history.handovers++;
    history.lastSession = session;
    history.lastConflictMs = history.lastWriteMs = nowMs;
    if (history.handovers >= HANDOVERS) this.contended.add(history);
  }

  /** Use by a second mount, while somebody writes, keeps an inode contended. */
  used(scope: Scope, session: number, writes: boolean, nowMs: number): void {
    const history = this.contendedHistory(scope);
    if (!history) return;
    if (writes) history.lastWriteMs = nowMs;
    if (history.lastSession !== session && nowMs - history.lastWriteMs < QUIET_MS) history.lastConflictMs = nowMs;
    history.lastSession = session;
  }

  has(scope: Scope): boolean {
    return this.contendedHistory(scope) !== undefined;
  }

  inodes(): Scope[] {
    return [...this.contended].flatMap(({ scope }) => (scope.tree ? [] : [scope]));
  }

  forgetQuiet(nowMs: number): void {
    for (const [key, history] of this.histories) {
      if (nowMs - history.lastConflictMs < QUIET_MS) continue;
      this.histories.delete(key);
      this.contended.delete(history);
    }
  }

  private contendedHistory(scope: Scope): History | undefined {
    const history = this.contended.size > 0 ? this.histories.get(keyOfScope(scope)) : undefined;
    return history && this.contended.has(history) ? history : undefined;
  }
}
