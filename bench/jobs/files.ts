// Blocking file calls that the jobs share, and data that can be checked without being kept.
import { spawnSync } from 'node:child_process';
import { closeSync, fsyncSync, opendirSync, openSync, readSync, writeSync } from 'node:fs';

export const MIB = 1 << 20;
const QUOTED_OUTPUT = 1500;

export function timed(work: () => void): number {
  const start = performance.now();
  work();
  return (performance.now() - start) / 1000;
}

export function withFile<T>(path: string, flags: string, work: (descriptor: number) => T): T {
  const descriptor = openSync(path, flags, 0o644);
  try {
    return work(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

export function writeWhole(descriptor: number, data: Buffer, position: number | null = null): void {
  if (writeSync(descriptor, data, 0, data.length, position) !== data.length) throw new Error('a write was cut short');
}

export function put(path: string, chunks: Iterable<Buffer>, { sync = false } = {}): void {
  withFile(path, 'w', (descriptor) => {
    for (const chunk of chunks) writeWhole(descriptor, chunk);
    if (sync) fsyncSync(descriptor);
  });
}

/** Makes the file system pay for the work that it has put off. */
export function barrier(directory: string): void {
  withFile(directory, 'r', fsyncSync);
}

/** In the file system's own order, which `readdirSync` does not keep. */
export function* namesIn(directory: string): Generator<string> {
  const listing = opendirSync(directory, { bufferSize: 1024 });
  for (let entry = listing.readSync(); entry; entry = listing.readSync()) yield entry.name;
  listing.closeSync();
}

export function check(correct: boolean, path: string): void {
  if (!correct) throw new Error(`${path} does not hold what was written`);
}

const scratch = Buffer.allocUnsafe(MIB);

/** Reads as many bytes as `expected` has, at most 1 MiB, and compares them. */
export function readsAs(descriptor: number, expected: Buffer, position: number | null = null): boolean {
  const length = readSync(descriptor, scratch, 0, expected.length, position);
  return expected.compare(scratch, 0, length) === 0;
}

/** The same bytes in every process, and they do not compress. */
export function noise(length: number, seed: number): Buffer {
  const words = new Int32Array(Math.ceil(length / 4));
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1;
  for (let index = 0; index < words.length; index++) {
    state ^= state << 13;
    state ^= state >>> 17;
    words[index] = state ^= state << 5;
  }
  return Buffer.from(words.buffer, 0, length);
}

/** Returns its standard output. */
export function runProgram(directory: string, program: string, args: readonly string[]): string {
  const { error, status, stdout, stderr } = spawnSync(program, args, {
    cwd: directory,
    encoding: 'utf8',
    maxBuffer: 256 * MIB,
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  if (error) throw new Error(`could not run ${program}: ${error.message}`);
  if (status !== 0) throw new Error(`${program} failed:\n${(stderr || stdout).slice(-QUOTED_OUTPUT).trimEnd()}`);
  return stdout;
}
