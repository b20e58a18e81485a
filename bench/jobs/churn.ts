// Creates, overwrites and deletes files at a steady pace, so that the live data stays the same size.
import { readFileSync, unlinkSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { SeededRandom } from '../../runtime/simulated/random.js';
import { barrier, check, noise, put } from './files.js';

const FILES = 2000;
const CHANGES_IN_SECOND = 200;
const CHANGES_BETWEEN_READS = 100;

const random = new SeededRandom(1);
const slots: { name: string; version: number }[] = [];
let version = 0;

/** From 256 bytes to 128 KiB. */
const contentOf = (of: number): Buffer => noise(256 << (of % 10), of);

function change(a: string, b: string): void {
  const index = random.below(FILES);
  const slot = slots.length < FILES ? undefined : slots[index];
  const replace = slot !== undefined && random.chance(0.5);
  if (replace) unlinkSync(`${a}/${slot.name}`);
  const name = slot && !replace ? slot.name : `f${version}`;
  put(`${a}/${name}`, [contentOf(version)]);
  slots[slot ? index : slots.length] = { name, version };
  if (version++ % CHANGES_BETWEEN_READS !== 0) return;
  const other = random.pick(slots);
  check(readFileSync(`${b}/${other.name}`).equals(contentOf(other.version)), `${b}/${other.name}`);
}

/** Writes through `a`, and now and then reads through `b`. Returns the changes a second. */
export async function churn(a: string, b: string, durationMs: number): Promise<number> {
  const startMs = performance.now();
  const elapsedMs = (): number => performance.now() - startMs;
  let changes = 0;
  do {
    change(a, b);
    const aheadMs = (1000 * ++changes) / CHANGES_IN_SECOND - elapsedMs();
    if (aheadMs > 0) await sleep(aheadMs);
  } while (elapsedMs() < durationMs);
  barrier(a);
  return (1000 * changes) / elapsedMs();
}

export function checkAll(directory: string): void {
  for (const slot of slots) {
    check(readFileSync(`${directory}/${slot.name}`).equals(contentOf(slot.version)), `${directory}/${slot.name}`);
  }
}
