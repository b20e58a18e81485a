// Keeps memory cheap for a process that streams large buffers. All of it is advice: without it things only run slower.
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { libc } from './libc.js';

/** A process that has moved less than this is left as it is. */
const STREAMING_BYTES = 16 << 20;
const HEADROOM_BYTES = 80 << 20;
const MAX_GROWTH_PERCENT = 600;

// From glibc's malloc.h.
const M_TRIM_THRESHOLD = -1;
const M_MMAP_THRESHOLD = -3;

let movedBytes = 0;

/**
 * V8 counts buffers against a limit that is a multiple of the live heap. With a small heap, that means a full
 * collection for every ten megabytes that pass through. A large heap keeps V8's own policy, which zero stands for.
 */
function leaveHeapHeadroom(): void {
  const percent = Math.round((100 * HEADROOM_BYTES) / getHeapStatistics().used_heap_size);
  setFlagsFromString(`--heap-growing-percent=${percent < 100 ? 0 : Math.min(percent, MAX_GROWTH_PERCENT)}`);
}

/** Otherwise each freed buffer goes back to the kernel, and the next one is faulted in page by page. */
function keepFreedMemory(): void {
  const mallopt = libc('int mallopt(int, int)');
  mallopt?.(M_MMAP_THRESHOLD, 4 << 20);
  mallopt?.(M_TRIM_THRESHOLD, 64 << 20);
}

/** To be told of the bytes that bulk lanes carry. */
export function noteBulkBytes(bytes: number): void {
  if (movedBytes >= STREAMING_BYTES || (movedBytes += bytes) < STREAMING_BYTES) return;
  keepFreedMemory();
  // While a background thread has yet to free the dead buffers, V8 collects again and so promotes the living ones.
  setFlagsFromString('--no-concurrent-array-buffer-sweeping');
  leaveHeapHeadroom();
  setInterval(leaveHeapHeadroom, 1000).unref();
}
