import { DiskFullError, type Change, type Runtime, type Store, type Timer } from '../../runtime/index.js';

const RETRY_MS = 500;

/** Group commit: one synced write at a time, which takes every change made while the one before was under way. */
export class Journal {
  /** The last write found the disk full. It is retried, and nothing that depends on it is revealed meanwhile. */
  full = false;
  private changes: Change[] = [];
  private actions: (() => void)[] = [];
  private writing: { actions: (() => void)[]; done: Promise<void> } | undefined;
  private retry: Timer | undefined;
  private closed = false;

  constructor(
    private readonly runtime: Runtime,
    readonly store: Store,
    private readonly sync: boolean,
    private readonly wake: () => void,
  ) {}

  /** Changes made between two flushes reach the disk together or not at all. */
  set(key: string, value: Uint8Array | undefined): void {
    this.changes.push({ key, value });
    this.wake();
  }

  /** Runs `action` once every change made so far is durable. Actions run in the order given. */
  afterDurable(action: () => void): void {
    if (this.changes.length > 0) this.actions.push(action);
    else if (this.writing) this.writing.actions.push(action);
    else action();
  }

  /** Returns whether it began a write. */
  flush(): boolean {
    if (this.writing || this.retry || this.closed || this.changes.length === 0) return false;
    const { changes, actions } = this;
    this.changes = [];
    this.actions = [];
    const done = this.store
      .write(changes, { sync: this.sync })
      .then(
        () => this.written(actions),
        (error: unknown) => this.failed(error, changes, actions),
      )
      .catch((error: unknown) => this.runtime.fatal(error));
    this.writing = { actions, done };
    return true;
  }

  /** What is still unwritten was never revealed as durable, so it may be dropped. */
  async close(): Promise<void> {
    this.closed = true;
    this.retry?.cancel();
    await this.writing?.done;
    await this.store.close();
  }

  private written(actions: (() => void)[]): void {
    if (this.closed) return;
    if (this.full) this.runtime.log.info({}, 'the multicast log can be written again');
    this.full = false;
    this.writing = undefined;
    for (const action of actions) action();
    this.wake();
  }

  private failed(error: unknown, changes: Change[], actions: (() => void)[]): void {
    if (this.closed) return;
    if (!(error instanceof DiskFullError)) throw error;
    if (!this.full) this.runtime.log.error({ err: error }, 'the disk is full: this member waits until there is room');
    this.full = true;
    this.writing = undefined;
    this.changes = changes.concat(this.changes);
    this.actions = actions.concat(this.actions);
    this.retry = this.runtime.clock.after(RETRY_MS, () => {
      this.retry = undefined;
      this.wake();
    });
    this.wake();
  }
}
