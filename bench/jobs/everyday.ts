// Everyday work. `a` and `b` are one directory, seen through two mounts. Times are in seconds.
import { mkdirSync, readdirSync, readFileSync, statSync, unlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { SeededRandom } from '../../runtime/simulated/random.js';
import { range } from '../harness/statistics.js';
import { barrier, check, MIB, namesIn, noise, put, readsAs, runProgram, timed, withFile } from './files.js';

export { barrier };

const PAGE = noise(4096, 0);
const LARGEST_SOURCE = 600_000;

export function smallFiles(a: string, b: string, count: number): Record<'create' | 'stat' | 'read' | 'unlink', number> {
  const stamped = (index: number): Buffer =>
    Buffer.concat([Buffer.from(`${index}`.padStart(8, '0')), PAGE.subarray(8)]);
  const bodies = new Map(range(count).map((index) => [`f${index}`, stamped(index)]));
  const statAll = (): void => bodies.forEach((_, name) => check(statSync(`${a}/${name}`).size === 4096, name));
  const create = timed(() => {
    bodies.forEach((body, name) => put(`${a}/${name}`, [body]));
    barrier(a);
  });
  statAll();
  const stat = timed(statAll);
  const read = timed(() => {
    const names = [...namesIn(b)];
    check(names.length === count, b);
    for (const name of names) check(bodies.get(name)?.equals(readFileSync(`${b}/${name}`)) === true, name);
  });
  const unlink = timed(() => {
    bodies.forEach((_, name) => unlinkSync(`${a}/${name}`));
    barrier(a);
  });
  return { create, stat, read, unlink };
}

export function syncedFiles(a: string, count: number, prefix = 'f'): number {
  return timed(() => range(count).forEach((index) => put(`${a}/${prefix}${index}`, [PAGE], { sync: true })));
}

export function bigFile(a: string, b: string, mebibytes: number): Record<'write' | 'read', number> {
  const chunks = range(mebibytes).map((index) => noise(MIB, index));
  const write = timed(() => put(`${a}/big`, chunks, { sync: true }));
  const read = timed(() =>
    withFile(`${b}/big`, 'r', (file) => chunks.forEach((chunk) => check(readsAs(file, chunk), `${b}/big`))),
  );
  return { write, read };
}

/** Shaped like a C project: 16 files to a directory, with log-normal sizes. */
function sourceTree(count: number): { path: string; size: number }[] {
  const random = new SeededRandom(2);
  return range(count).map((index) => {
    const normal = Math.sqrt(-2 * Math.log(1 - random.fraction())) * Math.cos(2 * Math.PI * random.fraction());
    return {
      path: `src/m${Math.floor(index / 160)}/d${Math.floor(index / 16)}/f${index}.c`,
      size: Math.min(Math.floor(Math.exp(8.5 + 1.4 * normal)), LARGEST_SOURCE),
    };
  });
}

/** Returns the archive's path. It lists files only, so tar makes each directory when it misses it. */
export function packTree(directory: string, count: number): string {
  const files = sourceTree(count);
  for (const [index, { path, size }] of files.entries()) {
    mkdirSync(dirname(join(directory, path)), { recursive: true });
    put(join(directory, path), [noise(size, index)]);
  }
  runProgram(directory, 'tar', ['--mtime=@1700000000', '-cf', 'tree.tar', ...files.map(({ path }) => path)]);
  // Or the disk would be writing the tree while the next thing is timed.
  runProgram(directory, 'rm', ['-r', 'src']);
  return join(directory, 'tree.tar');
}

export function untar(archive: string, a: string): number {
  return timed(() => {
    runProgram('/', 'tar', ['--no-same-owner', '-xf', archive, '-C', a]);
    barrier(a);
  });
}

/** Reads one file in `stride` of an unpacked tree. */
export function checkTree(directory: string, count: number, stride: number): void {
  for (const [index, { path, size }] of sourceTree(count).entries()) {
    if (index % stride !== 0) continue;
    const file = join(directory, path);
    check(statSync(file).size === size && readFileSync(file).equals(noise(size, index)), file);
  }
}

/** Lists every directory of an unpacked tree, and looks at every entry. */
export function walkTree(directory: string, count: number): number {
  const filesBelow = (path: string): number =>
    readdirSync(path)
      .map((name) => join(path, name))
      .reduce((files, child) => files + (statSync(child).isDirectory() ? filesBelow(child) : 1), 0);
  return timed(() => check(filesBelow(directory) === count, directory));
}

/** The mounts take turns to rewrite a file, and the other one reads it at once. */
export function handOff(a: string, b: string, turns: number): { seconds: number; stale: number } {
  let stale = 0;
  const seconds = timed(() => {
    for (let turn = 0; turn < turns; turn++) {
      const [writer, reader] = turn % 2 ? [a, b] : [b, a];
      const data = Buffer.from(`${turn}`.repeat(1 + (turn % 7)));
      put(`${writer}/turn`, [data]);
      if (!readFileSync(`${reader}/turn`).equals(data)) stale++;
    }
  });
  return { seconds, stale };
}
