import { DiskFullError, sleep, type Change, type Runtime, type Store } from '../../runtime/index.js';

const FULL_DISK_RETRY_MS = 250;
/** With this much waiting for the disk, a member takes no more values. */
const MAX_BACKLOG_BYTES = 32 << 20;
const CHANGE_OVERHEAD_BYTES = 256;

/** Group commit: one write at a time, of all that has been queued since the last. A full disk is waited out. */
export class Journal {
  /** The number of the write that will carry what is queued now. */
  ticket = 1;
  /** Writes up to this number can be read back. */
  written = 0;
  diskFull = false;
  private changes: Change[] = [];
  private waiters: (() => void)[] = [];
  private queuedBytes = 0;
  private writingBytes = 0;
  private wanted = false;
  private running = false;
  private closed = false;

  /** `trailer` ends every write. */
  constructor(
    private readonly runtime: Runtime,
    private readonly store: Store,
    private readonly trailer: () => Change,
  ) {}

  get backlogged(): boolean {
    return this.queuedBytes + this.writingBytes > MAX_BACKLOG_BYTES;
  }

  put(key: string, value: Uint8Array | undefined): void {
    this.changes.push({ key, value });
    this.queuedBytes += CHANGE_OVERHEAD_BYTES + (value?.length ?? 0);
    this.flush();
  }

  /** Calls `then` once all that is queued so far is durable. */
  sync(then: () => void): void {
    this.waiters.push(then);
    this.flush();
  }

  flush(): void {
    this.wanted = true;
    if (this.running) return;
    this.running = true;
    this.runtime.clock.soon(() => this.run().catch((error: unknown) => this.closed || this.runtime.fatal(error)));
  }

  /** What is still queued is dropped, as a crash would drop it. */
  close(): Promise<void> {
    this.closed = true;
    return this.store.close();
  }

  private async run(): Promise<void> {
    while (this.wanted && !this.closed) {
      const { changes, waiters } = this;
      changes.push(this.trailer());
      this.changes = [];
      this.waiters = [];
      this.writingBytes = this.queuedBytes;
      this.queuedBytes = 0;
      this.wanted = false;
      this.ticket++;
      await this.write(changes, waiters.length > 0);
      if (this.closed) return;
      this.written++;
      this.writingBytes = 0;
      for (const then of waiters) then();
    }
    this.running = false;
  }

  private async write(changes: readonly Change[], sync: boolean): Promise<void> {
    while (!this.closed) {
      try {
        await this.store.write(changes, { sync });
        this.diskFull = false;
        return;
      } catch (error) {
        if (!(error instanceof DiskFullError)) throw error;
        if (!this.diskFull) this.runtime.log.warn({}, 'the disk is full; this member cannot vote until there is room');
        this.diskFull = true;
        await sleep(this.runtime.clock, FULL_DISK_RETRY_MS);
      }
    }
  }
}
