// Writes that bypass the page cache. Filling fresh pages for copies that nobody reads was a quarter of a streaming write.
import { constants, open, type FileHandle } from 'node:fs/promises';
import type { ByteRun } from '../storage.js';

/** O_DIRECT wants offsets, lengths and addresses aligned. At this size no page is written both ways either. */
const ALIGNMENT = 64 << 10;
const MIN_RUN_BYTES = 512 << 10;
const STAGING_BYTES = 4 << 20;

declare const WebAssembly: {
  Memory: new (pagesOf64KiB: { initial: number; maximum: number }) => { buffer: ArrayBuffer };
};

/** One for each write under way, which is one for each open file at most. */
const idleStaging: Uint8Array[] = [];

/** A WebAssembly memory is the one buffer whose address Node aligns to a page. */
function takeStaging(): Uint8Array {
  const pages = STAGING_BYTES / (64 << 10);
  return idleStaging.pop() ?? new Uint8Array(new WebAssembly.Memory({ initial: pages, maximum: pages }).buffer);
}

/** The aligned part of a run, if it is worth a write of its own. */
export function alignedInside(run: ByteRun): ByteRun[] {
  const start = Math.ceil(run.start / ALIGNMENT) * ALIGNMENT;
  const end = Math.floor(run.end / ALIGNMENT) * ALIGNMENT;
  return end - start >= MIN_RUN_BYTES ? [{ start, end }] : [];
}

/** Bytes [start, end) of the parts laid end to end. */
export function sliceParts(parts: readonly Uint8Array[], start: number, end: number): Uint8Array[] {
  const slice: Uint8Array[] = [];
  let at = 0;
  for (const part of parts) {
    if (at < end && at + part.length > start) slice.push(part.subarray(Math.max(0, start - at), end - at));
    at += part.length;
  }
  return slice;
}

export class DirectWriter {
  private handle: FileHandle | undefined;
  private isUsable = true;

  constructor(private readonly path: string) {}

  /**
   * Returns how many bytes it wrote, and leaves the rest to an ordinary write. That also reports a real fault, and
   * serves a file system that has no O_DIRECT. The file still needs an fsync.
   */
  async write(parts: readonly Uint8Array[], position: number): Promise<number> {
    let written = 0;
    let staging: Uint8Array | undefined;
    try {
      while (this.isUsable) {
        staging ??= takeStaging();
        let filled = 0;
        for (const part of sliceParts(parts, written, written + STAGING_BYTES)) {
          staging.set(part, filled);
          filled += part.length;
        }
        if (filled === 0) break;
        this.handle ??= await open(this.path, constants.O_WRONLY | constants.O_DIRECT);
        const { bytesWritten } = await this.handle.write(staging, 0, filled, position + written);
        written += bytesWritten;
        this.isUsable = bytesWritten === filled;
      }
    } catch {
      this.isUsable = false;
    }
    if (staging) idleStaging.push(staging);
    return written;
  }

  async close(): Promise<void> {
    await this.handle?.close();
  }
}
