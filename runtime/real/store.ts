import { readdir } from 'node:fs/promises';
import { Level } from 'level';
import { deferred, type Deferred } from '../deferred.js';
import { messageOf, UserError } from '../errors.js';
import type { Change, KeyRange, ScanOptions, Store, StoreSnapshot, WriteOptions } from '../storage.js';
import { afterThisEvent } from './clock.js';
import { asDiskError, type SpaceGuard } from './space.js';
import { cutLogAtHole, logsAmong, markUnsynced } from './store-log.js';

// When its memtable is full, LevelDB starts a new log and closes the old one without syncing it
// (DBImpl::MakeRoomForWrite). A synced write in the new log then does not cover the old one, and a power cut can
// leave a hole. So we change logs ourselves, well before LevelDB would, and sync every write while that goes on.
const CHANGE_LOG_AT_BYTES = 4 << 20;
const WRITE_BUFFER_BYTES = 2 * CHANGE_LOG_AT_BYTES;
/** More than the mean of what a memtable spends on an entry besides its key and value. */
const ENTRY_OVERHEAD_BYTES = 64;
const CACHE_BYTES = 2 << 20;
const MAX_PAIRS_AT_ONCE = 4096;

// Neither is UTF-8, so neither can be a caller's key.
const UNUSED_KEY = Buffer.from([0xff]);
const ABOVE_ALL_KEYS = Buffer.from([0xff, 0xff]);

type Operation = { type: 'put'; key: string; value: Uint8Array } | { type: 'del'; key: string | Buffer };

/** What `level` is under Node (classic-level), beyond the types that it shares with its browser form. */
interface LevelDb extends Level<string, Buffer> {
  /** `batch` without its copying and encoding of every operation. */
  _batch(operations: Operation[], options: { sync: boolean }): Promise<void>;
  compactRange(start: Buffer, end: Buffer, options: { keyEncoding: 'buffer' }): Promise<void>;
}

type Snapshot = ReturnType<LevelDb['snapshot']>;

interface Group {
  readonly operations: Operation[];
  readonly done: Deferred<void>;
  bytes: number;
  sync: boolean;
}

export class LevelStore implements Store {
  private waiting: Group | undefined;
  private committing = false;
  private unsynced = false;
  private markedUnsynced = false;
  /** At least what the current log holds. */
  private logBytes = 0;
  private compactions = 0;
  private changingLog = false;
  private longestKey = 0;
  private failure: Error | undefined;
  private closing: Promise<void> | undefined;

  private constructor(
    private readonly db: LevelDb,
    private readonly guard: SpaceGuard,
  ) {}

  static async open(path: string, guard: SpaceGuard): Promise<LevelStore> {
    await cutLogAtHole(path).catch((error: unknown) => {
      throw new UserError(`cannot open the store ${path}: ${messageOf(error)}`);
    });
    const db = new Level<string, Buffer>(path, {
      valueEncoding: 'buffer',
      compression: false,
      cacheSize: CACHE_BYTES,
      writeBufferSize: WRITE_BUFFER_BYTES,
    });
    try {
      await db.open();
    } catch (error) {
      const cause = ((error as Error).cause ?? error) as { code?: string };
      if (cause.code === 'LEVEL_LOCKED') throw new UserError(`${path} is in use by another process`);
      throw new UserError(`cannot open the store ${path}: ${messageOf(cause)}`);
    }
    return new LevelStore(db as LevelDb, guard);
  }

  get(key: string): Buffer | undefined {
    if (key.length > this.longestKey) this.makeRoomForKey(key);
    return this.db.getSync(key);
  }

  scan(options: ScanOptions): Promise<[string, Buffer][]> {
    return this.scanAt(undefined, options);
  }

  write(changes: readonly Change[], { sync, useReserve }: WriteOptions): Promise<void> {
    if (this.closing) return Promise.reject(new Error('the store is closed'));
    let bytes = 0;
    let puts = false;
    for (const { key, value } of changes) {
      bytes += Buffer.byteLength(key) + (value?.length ?? 0) + ENTRY_OVERHEAD_BYTES;
      puts ||= value !== undefined;
    }
    const refusal = this.failure ?? (puts && !useReserve ? this.guard.claim(bytes, 'store') : undefined);
    if (refusal) return Promise.reject(refusal);
    const group = (this.waiting ??= { operations: [], done: deferred(), bytes: 0, sync: false });
    for (const { key, value } of changes) {
      group.operations.push(value ? { type: 'put', key, value } : { type: 'del', key });
    }
    group.bytes += bytes;
    group.sync ||= sync;
    if (!this.committing) {
      this.committing = true;
      afterThisEvent(() => void this.commitWaiting());
    }
    // A promise of its own, so that a failure which this caller ignores is still reported.
    return group.done.promise.then();
  }

  snapshot(): StoreSnapshot {
    const snapshot = this.db.snapshot();
    const options = { snapshot };
    return {
      get: (key) => {
        if (key.length > this.longestKey) this.makeRoomForKey(key);
        return this.db.getSync(key, options);
      },
      scan: (range) => this.scanAt(snapshot, range),
      close: () => snapshot.close(),
    };
  }

  compact({ gte, lt }: KeyRange): Promise<void> {
    return this.compactRange(Buffer.from(gte), Buffer.from(lt));
  }

  close(): Promise<void> {
    return (this.closing ??= this.write([], { sync: false })
      .catch(() => undefined)
      .then(() => this.db.close()));
  }

  private async commitWaiting(): Promise<void> {
    for (let group = this.waiting; group; group = this.waiting) {
      this.waiting = undefined;
      try {
        if (this.failure) throw this.failure;
        await this.commit(group);
        group.done.resolve();
      } catch (error) {
        // The log may now end in half a record, which would hide whatever was appended after it.
        if (!this.failure) {
          this.failure = asDiskError(error);
          this.failure.message += '; the store takes no more writes until the node is restarted';
        }
        group.done.reject(this.failure);
      }
    }
    this.committing = false;
  }

  private async commit({ operations, bytes, sync: wantsSync }: Group): Promise<void> {
    this.logBytes += bytes;
    const logIsFull = this.logBytes > CHANGE_LOG_AT_BYTES;
    const sync = wantsSync || logIsFull || this.compactions > 0;
    if (operations.length === 0) {
      if (!sync || !this.unsynced) return;
      operations.push({ type: 'del', key: UNUSED_KEY });
      this.logBytes += ENTRY_OVERHEAD_BYTES;
    }
    if (!sync && !this.markedUnsynced) {
      await markUnsynced(this.db.location);
      this.markedUnsynced = true;
    }
    await this.db._batch(operations, { sync });
    this.unsynced = !sync;
    if (logIsFull && !this.changingLog && !this.closing) void this.changeLog();
  }

  private async changeLog(): Promise<void> {
    this.changingLog = true;
    try {
      const inOldLog = this.logBytes;
      const before = await this.newestLog();
      await this.compactRange(ABOVE_ALL_KEYS, ABOVE_ALL_KEYS);
      // LevelDB drops the request if it joins another write's group; the next write then asks again.
      if ((await this.newestLog()) > before) this.logBytes -= inOldLog;
    } catch {
      // Every write stays synced, which is safe, and the next one meets the fault if it lasts.
    } finally {
      this.changingLog = false;
    }
  }

  /** Compacting any range, even an empty one, starts a new log. */
  private async compactRange(start: Buffer, end: Buffer): Promise<void> {
    this.compactions++;
    try {
      await this.write([], { sync: true });
      await this.db.compactRange(start, end, { keyEncoding: 'buffer' });
    } finally {
      this.compactions--;
    }
  }

  private async newestLog(): Promise<number> {
    return parseInt(logsAmong(await readdir(this.db.location)).at(-1) ?? '0', 10);
  }

  /** classic-level 3.0 looks up a truncated key if a character of several bytes straddles the end of its key buffer. */
  private makeRoomForKey(key: string): void {
    this.db.getSync(' '.repeat(6 * key.length));
    this.longestKey = 2 * key.length;
  }

  private async scanAt(snapshot: Snapshot | undefined, options: ScanOptions): Promise<[string, Buffer][]> {
    const { gte, lt, limit, limitBytes = Infinity, reverse = false } = options;
    const highWaterMarkBytes = Math.min(limitBytes, 2 ** 31 - 1);
    const iterator = this.db.iterator({ gte, lt, reverse, snapshot, highWaterMarkBytes });
    const pairs: [string, Buffer][] = [];
    let bytes = 0;
    try {
      while (pairs.length < limit) {
        const page = await iterator.nextv(Math.min(limit - pairs.length, MAX_PAIRS_AT_ONCE));
        if (page.length === 0) break;
        for (const pair of page) {
          pairs.push(pair);
          bytes += pair[0].length + pair[1].length;
          if (bytes > limitBytes) return pairs;
        }
      }
      return pairs;
    } finally {
      await iterator.close();
    }
  }
}
