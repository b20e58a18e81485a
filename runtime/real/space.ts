import { statfsSync } from 'node:fs';
import { messageOf } from '../errors.js';
import { DiskFullError } from '../storage.js';

const MAX_RESERVE_BYTES = 64 << 20;
const RECHECK_AFTER_BYTES = 1 << 20;
const RECHECK_AFTER_MS = 100;

/**
 * Calls a disk full a little before it is. LevelDB takes no more writes after it has met ENOSPC, not even the
 * deletes that would make room, and it needs room of its own to compact. Files stop first, so that they cannot starve stores.
 */
export class SpaceGuard {
  private totalBytes = 0;
  private freeBytes = 0;
  private claimedBytes = 0;
  private checkedAtMs = -Infinity;

  constructor(private readonly directory: string) {}

  /** Returns why `bytes` may not be written, or undefined if they may. */
  claim(bytes: number, user: 'store' | 'file'): DiskFullError | undefined {
    const reserveBytes = this.reserveBytes(user);
    const stale = this.claimedBytes > RECHECK_AFTER_BYTES || performance.now() - this.checkedAtMs > RECHECK_AFTER_MS;
    if (stale || this.freeBytes - this.claimedBytes - bytes < reserveBytes) this.check();
    if (this.freeBytes - this.claimedBytes - bytes < this.reserveBytes(user)) {
      return new DiskFullError(`the disk that holds ${this.directory} is full`);
    }
    this.claimedBytes += bytes;
    return undefined;
  }

  /** What files may still use. */
  space(): { totalBytes: number; freeBytes: number } {
    this.check();
    return { totalBytes: this.totalBytes, freeBytes: Math.max(0, this.freeBytes - this.reserveBytes('file')) };
  }

  private reserveBytes(user: 'store' | 'file'): number {
    return Math.min(MAX_RESERVE_BYTES, Math.floor(this.totalBytes / 16)) * (user === 'file' ? 2 : 1);
  }

  private check(): void {
    const { bsize, blocks, bavail } = statfsSync(this.directory);
    this.totalBytes = bsize * blocks;
    this.freeBytes = bsize * bavail;
    this.claimedBytes = 0;
    this.checkedAtMs = performance.now();
  }
}

/** LevelDB reports only the text of an errno, and may wrap it in a cause. */
export function asDiskError(error: unknown): Error {
  const failure = error instanceof Error ? error : new Error(String(error));
  const text = `${failure.message} ${messageOf(failure.cause ?? '')}`;
  if (!/no space left on device|quota exceeded|ENOSPC|EDQUOT/i.test(text)) return failure;
  return new DiskFullError(`the disk is full: ${text.trim()}`, { cause: error });
}
