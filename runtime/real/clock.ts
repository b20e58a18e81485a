import type { Clock } from '../clock.js';

/** Node runs a timer at once if its delay does not fit in 31 bits. */
const MAX_DELAY_MS = 2 ** 31 - 1;

let wallAnchorMs = Date.now() - performance.now();

export const realClock: Clock = {
  monotonicMs: () => performance.now(),

  wallMs() {
    // Date.now() follows the system's date but has no fraction, so the monotonic clock supplies one.
    const sinceStartMs = performance.now();
    const wholeMs = Date.now();
    const wallMs = Math.min(Math.max(wallAnchorMs + sinceStartMs, wholeMs), wholeMs + 0.999);
    wallAnchorMs = wallMs - sinceStartMs;
    return wallMs;
  },

  after(delayMs, action) {
    const dueMs = performance.now() + delayMs;
    // Node counts whole milliseconds and may wake early, which a lease cannot allow.
    const wake = (): void => {
      const leftMs = dueMs - performance.now();
      if (leftMs > 0) timer = setTimeout(wake, Math.min(Math.ceil(leftMs), MAX_DELAY_MS));
      else action();
    };
    let timer = setTimeout(wake, Math.min(Math.max(Math.ceil(delayMs), 1), MAX_DELAY_MS));
    return { cancel: () => clearTimeout(timer) };
  },

  soon: (action) => void setImmediate(action),
};

const RESOLVED = Promise.resolve();

/** Runs once the current event and the promises that it settled are done: sooner than `soon`, and with no poll. */
export function afterThisEvent(action: () => void): void {
  void RESOLVED.then(() => process.nextTick(action));
}
