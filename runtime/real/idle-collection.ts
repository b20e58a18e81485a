import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

const LOOK_EVERY_MS = 30_000;
const WORTH_FREEING_BYTES = 4 << 20;
/** A full collection of this much pauses the process for some tens of milliseconds. */
const SMALL_HEAP_BYTES = 64 << 20;
const IDLE_BELOW_UTILIZATION = 0.05;

function heldBytes(): number {
  const { used_heap_size, external_memory } = getHeapStatistics();
  return used_heap_size + external_memory;
}

/**
 * V8 makes a full collection only after much has been allocated, so a process with little to do keeps its dead buffers
 * for hours. Returns a function that collects if they may have piled up since it last did.
 */
export function idleCollector(): () => void {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc') as () => void;
  let leastBytes = heldBytes();
  return () => {
    leastBytes = Math.min(leastBytes, heldBytes());
    if (heldBytes() - leastBytes < WORTH_FREEING_BYTES || getHeapStatistics().used_heap_size > SMALL_HEAP_BYTES) return;
    collect();
    leastBytes = heldBytes();
  };
}

/** A busy process is left alone: it collects by itself, and a pause would cost it more. */
export function collectWhenIdle(): void {
  const collect = idleCollector();
  let before = performance.eventLoopUtilization();
  setInterval(() => {
    if (performance.eventLoopUtilization(before).utilization < IDLE_BELOW_UTILIZATION) collect();
    before = performance.eventLoopUtilization();
  }, LOOK_EVERY_MS).unref();
}
