// Very many small files. Each holds its own number, or nothing. Times are in seconds.
import { mkdirSync, statSync, unlinkSync } from 'node:fs';
import { range } from '../harness/statistics.js';
import { barrier, check, namesIn, put, timed } from './files.js';

export { barrier };

/** Spread evenly over all the files, and visited out of order. */
function sample(total: number, count: number): string[] {
  const PRIME = 7919;
  return range(count).map((turn) => `f${((turn * PRIME) % count) * Math.floor(total / count)}`);
}

/** Makes the files `first` to `first + count - 1`, and their directory if need be. */
export function fill(directory: string, first: number, count: number, { empty = false } = {}): number {
  mkdirSync(directory, { recursive: true });
  return timed(() => {
    for (let index = first; index < first + count; index++) {
      put(`${directory}/f${index}`, empty ? [] : [Buffer.from(`${index}`)]);
    }
  });
}

export function statSome(directory: string, total: number, count: number): number {
  const names = sample(total, count);
  return timed(() => names.forEach((name) => check(statSync(`${directory}/${name}`).isFile(), name)));
}

export function list(directory: string, total: number): number {
  const seen = new Uint8Array(total);
  const seconds = timed(() => {
    for (const name of namesIn(directory)) check(seen[Number(name.slice(1))]!++ === 0, directory);
  });
  check(!seen.includes(0), directory);
  return seconds;
}

export function unlinkSome(directory: string, total: number, count: number): number {
  const names = sample(total, count);
  return timed(() => {
    for (const name of names) unlinkSync(`${directory}/${name}`);
    barrier(directory);
  });
}
