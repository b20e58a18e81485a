// Runs one suite, and releases all that it started however it ends.
import { mkdtempSync, realpathSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { messageOf, UserError } from '../../runtime/errors.js';
import type { Context, Row, Settings, Suite } from '../suite.js';
import { removeTree } from './remove.js';

export interface Observer {
  /** `done` counts steps, and may be a fraction. */
  progress(activity: string, done: number, total: number): void;
  warn(message: string): void;
}

class Run implements Context {
  readonly rows: Row[] = [];
  private readonly owned: (() => Promise<void>)[] = [];
  private closing = false;
  private stepsDone = 0;

  constructor(
    private readonly suite: Suite,
    readonly settings: Settings,
    private readonly observer: Observer,
  ) {}

  newDirectory(name: string): string {
    const path = mkdtempSync(join(realpathSync(this.settings.scratch ?? tmpdir()), `meridianfs-bench-${name}-`));
    this.own(() => removeTree(path));
    return path;
  }

  wants(...steps: string[]): boolean {
    return steps.some((step) => this.settings.only?.includes(step) ?? true);
  }

  async step(name: string, work: () => Promise<void>): Promise<void> {
    if (!this.wants(name)) return;
    const ownedBefore = this.owned.length;
    this.progress(name);
    await work();
    await this.releaseDownTo(ownedBefore);
    this.progress(name, 1);
    this.stepsDone++;
  }

  progress(activity: string, fraction = 0): void {
    this.stopIfClosing();
    const total = this.suite.steps.filter((step) => this.wants(step)).length;
    this.observer.progress(activity, this.stepsDone + fraction, total);
  }

  record(row: Row): void {
    if (!Number.isFinite(row.value)) throw new UserError(`"${row.name}" of "${row.chart}" could not be measured`);
    this.rows.push(row);
  }

  skip(what: string, why: string): void {
    this.observer.warn(`left out "${what}": ${why}`);
  }

  own(release: () => unknown): () => Promise<void> {
    let released: Promise<void> | undefined;
    const once = async (): Promise<void> => void (await release());
    const releaseOnce = (): Promise<void> => (released ??= once());
    this.owned.push(releaseOnce);
    this.stopIfClosing();
    return releaseOnce;
  }

  close(): Promise<void> {
    this.closing = true;
    return this.releaseDownTo(0);
  }

  /** An interrupted suite runs on until it next calls here. */
  private stopIfClosing(): void {
    if (this.closing) throw new UserError('interrupted');
  }

  /** An entry leaves only once it is done, so that an interruption waits for a release that is under way. */
  private async releaseDownTo(count: number): Promise<void> {
    while (this.owned.length > count) {
      const release = this.owned.at(-1)!;
      await release().catch((error: unknown) => this.observer.warn(`while cleaning up: ${messageOf(error)}`));
      if (this.owned.includes(release)) this.owned.splice(this.owned.indexOf(release), 1);
    }
  }
}

export interface Outcome {
  /** After a failure, what was measured before it. */
  readonly rows: readonly Row[];
  readonly failure?: unknown;
}

export async function runSuite(
  suite: Suite,
  settings: Settings,
  observer: Observer,
  interrupted: Promise<unknown>,
): Promise<Outcome> {
  const run = new Run(suite, settings, observer);
  const failure = await Promise.race([
    suite.run(run).catch((error: unknown) => error),
    interrupted.then(() => new UserError('interrupted')),
  ]);
  const rows = [...run.rows];
  await run.close();
  return { rows, failure };
}
