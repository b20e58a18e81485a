// One client that repeats one small operation.
import {
  closeSync,
  existsSync,
  fchmodSync,
  fstatSync,
  fsyncSync,
  mkdirSync,
  openSync,
  renameSync,
  rmdirSync,
  statSync,
} from 'node:fs';
import { range } from '../harness/statistics.js';
import { barrier, check, noise, put, readsAs, timed, withFile, writeWhole } from './files.js';

export const THESIS_OPERATIONS = ['read 1 KB', 'write 1 KB', 'create', 'create with 1 KB'] as const;
export type Operation = (typeof THESIS_OPERATIONS)[number];

const KB = 1024;
const PIECES = range(10).map((index) => noise(KB, index));
const piece = (turn: number): Buffer => PIECES[turn % PIECES.length]!;

interface Loop {
  once(turn: number): void;
  /** Counts towards throughput: makes the work durable. */
  finish(): void;
  /** Checks one turn's result. */
  verify(turn: number): void;
}

const LOOPS: Record<Operation, (stem: string) => Loop> = {
  'read 1 KB'(path) {
    put(path, PIECES, { sync: true });
    const file = openSync(path, 'r');
    return {
      once: (turn) => check(readsAs(file, piece(turn), (turn % PIECES.length) * KB), path),
      finish: () => closeSync(file),
      verify: () => check(statSync(path).size === PIECES.length * KB, path),
    };
  },
  'write 1 KB'(path) {
    const file = openSync(path, 'w');
    return {
      once: (turn) => writeWhole(file, piece(turn)),
      finish() {
        fsyncSync(file);
        closeSync(file);
      },
      verify: (turn) => withFile(path, 'r', (again) => check(readsAs(again, piece(turn), turn * KB), path)),
    };
  },
  create: (stem) => ({
    once: (turn) => put(`${stem}-${turn}`, []),
    finish: () => barrier(home),
    verify: (turn) => check(statSync(`${stem}-${turn}`).size === 0, `${stem}-${turn}`),
  }),
  'create with 1 KB': (stem) => ({
    once: (turn) => put(`${stem}-${turn}`, [piece(turn)]),
    finish: () => barrier(home),
    verify: (turn) => withFile(`${stem}-${turn}`, 'r', (file) => check(readsAs(file, piece(turn)), `${stem}-${turn}`)),
  }),
};

let home: string;
let loop: Loop;
let loops = 0;
let turns = 0;

export function enter(directory: string): void {
  mkdirSync((home = directory));
}

export function prepare(operation: Operation): void {
  loop = LOOPS[operation](`${home}/${++loops}`);
}

export function repeat(durationMs: number): { samplesMs: number[]; seconds: number } {
  const samplesMs: number[] = [];
  const seconds = timed(() => {
    let before = performance.now();
    const deadline = before + durationMs;
    for (turns = 0; before < deadline; turns++) {
      loop.once(turns);
      const after = performance.now();
      samplesMs.push(after - before);
      before = after;
    }
    loop.finish();
  });
  return { samplesMs, seconds };
}

/** The first turn and the last. */
export function verify(): void {
  for (const turn of new Set([0, turns - 1])) loop.verify(turn);
}

export interface ModePaths {
  /** Directories in two partitions. */
  readonly here: string;
  readonly there: string;
  /** A rule places whatever is made at this path outside its parent's partition. */
  readonly ruled: string;
}

export type Mode = 'readOnly' | 'singlePartition' | 'uncoordinated' | 'coordinated';

/** Times a call that runs in one execution mode. Returns milliseconds. */
export function timeMode(mode: Mode, { here, there, ruled }: ModePaths, count: number): number[] {
  const path = `${here}/${mode}`;
  put(path, []);
  const turn: Record<Mode, (index: number) => number> = {
    readOnly: () => withFile(path, 'r', (file) => timed(() => check(fstatSync(file).size === 0, path))),
    singlePartition: (index) => withFile(path, 'r', (file) => timed(() => fchmodSync(file, index % 2 ? 0o644 : 0o600))),
    uncoordinated() {
      const seconds = timed(() => mkdirSync(ruled));
      rmdirSync(ruled);
      return seconds;
    },
    coordinated(index) {
      put(path, []);
      const seconds = timed(() => renameSync(path, `${there}/${index}`));
      check(!existsSync(path), path);
      return seconds;
    },
  };
  return range(count).map((index) => 1000 * turn[mode](index));
}
