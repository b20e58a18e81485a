// After the adaptive read size in Hiroki Ohtsuji, "A Study on High-performance and Reliable Distributed Storage System".

const FIRST_WINDOW_BYTES = 1 << 20;
/** The window grows to two round trips' worth at this rate, within the two bounds below. */
const ASSUMED_BYTES_PER_MS = 256 << 10;
const NEAR_WINDOW_BYTES = 8 << 20;
const MAX_WINDOW_BYTES = 32 << 20;
/** The kernel's own read-ahead can arrive out of order by this much. */
const REORDER_BYTES = 2 << 20;
const MIN_GAP_BYTES = 128 << 10;

/**
 * How far ahead of one reader to fetch. A gap that takes less time to transfer than a round trip counts as read, so
 * strides are sequential when the data is far away. The window doubles each time it is used up, and a jump ends it.
 */
export class ReadAhead {
  private next = 0;
  private windowBytes = 0;
  private usedBytes = 0;
  private fetchedUpTo = 0;

  /** It has read several megabytes in order. */
  get isStreaming(): boolean {
    return this.windowBytes >= NEAR_WINDOW_BYTES;
  }

  /** Notes a read, and returns the range to start fetching now. */
  advance(start: number, end: number, roundTripMs: number): { start: number; end: number } | undefined {
    const inFlightBytes = roundTripMs * ASSUMED_BYTES_PER_MS;
    const gap = start - this.next;
    const isInWindow =
      this.windowBytes > 0 && gap >= -REORDER_BYTES && gap <= Math.max(MIN_GAP_BYTES, this.windowBytes / 2);
    if (!isInWindow && (gap < 0 || gap > Math.max(MIN_GAP_BYTES, Math.min(inFlightBytes, FIRST_WINDOW_BYTES)))) {
      this.next = end;
      this.windowBytes = this.usedBytes = this.fetchedUpTo = 0;
      return undefined;
    }
    this.usedBytes += Math.max(0, end - this.next);
    this.next = Math.max(this.next, end);
    if (this.usedBytes >= this.windowBytes / 2) {
      const limit = Math.min(MAX_WINDOW_BYTES, Math.max(NEAR_WINDOW_BYTES, 2 * inFlightBytes));
      this.windowBytes = Math.floor(Math.min(limit, Math.max(FIRST_WINDOW_BYTES, 2 * this.windowBytes)));
      this.usedBytes = 0;
    }
    const range = { start: Math.max(start, this.fetchedUpTo), end: this.next + this.windowBytes };
    this.fetchedUpTo = range.end;
    return range.start < range.end ? range : undefined;
  }
}
