// A large file, in which every page says where it belongs. Times are in seconds.
import { fsyncSync } from 'node:fs';
import { SeededRandom } from '../../runtime/simulated/random.js';
import { range } from '../harness/statistics.js';
import { check, MIB, noise, readsAs, timed, withFile, writeWhole } from './files.js';

const PAGE = 4096;
const PAGES_IN_MIB = MIB / PAGE;
const pattern = noise(MIB, 1);

/** Valid until the next call. */
function mebibyte(index: number): Buffer {
  for (let page = 0; page < PAGES_IN_MIB; page++) pattern.writeUInt32LE(index * PAGES_IN_MIB + page, page * PAGE);
  return pattern;
}

function pageAt(page: number): Buffer {
  const start = (page % PAGES_IN_MIB) * PAGE;
  pattern.writeUInt32LE(page, start);
  return pattern.subarray(start, start + PAGE);
}

function randomPages(mebibytes: number, count: number, seed: number): number[] {
  const random = new SeededRandom(seed);
  return range(count).map(() => random.below(mebibytes * PAGES_IN_MIB));
}

export function write(path: string, mebibytes: number): number {
  return timed(() =>
    withFile(path, 'w', (file) => {
      for (let index = 0; index < mebibytes; index++) writeWhole(file, mebibyte(index));
      fsyncSync(file);
    }),
  );
}

export function read(path: string, mebibytes: number): number {
  return timed(() =>
    withFile(path, 'r', (file) => {
      for (let index = 0; index < mebibytes; index++) check(readsAs(file, mebibyte(index)), path);
    }),
  );
}

export function readRandomly(path: string, mebibytes: number, count: number): number {
  const pages = randomPages(mebibytes, count, 1);
  return timed(() =>
    withFile(path, 'r', (file) => pages.forEach((page) => check(readsAs(file, pageAt(page), page * PAGE), path))),
  );
}

/** Writes other bytes to random pages, and afterwards checks them through `otherPath`. */
export function writeRandomly(path: string, otherPath: string, mebibytes: number, count: number): number {
  const pages = randomPages(mebibytes, count, 2).map((page) => ({ position: page * PAGE, data: noise(PAGE, page) }));
  const seconds = timed(() =>
    withFile(path, 'r+', (file) => {
      for (const { position, data } of pages) writeWhole(file, data, position);
      fsyncSync(file);
    }),
  );
  withFile(otherPath, 'r', (file) => {
    for (const { position, data } of pages) check(readsAs(file, data, position), otherPath);
  });
  return seconds;
}
