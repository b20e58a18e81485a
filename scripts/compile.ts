// Turns the sources into dist/, one file for one file. `npm run typecheck` checks the types.
import { chmodSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

const FOLDERS = [
  'proto',
  'runtime',
  'multicast',
  'datastore',
  'metadata',
  'client',
  'cluster',
  'simulation',
  'bench',
  'cli',
];
const NOT_SHIPPED = /\.(test|fixture|d)\.ts$|^proto\/generate\.ts$/;
const EXECUTABLES = ['dist/cli/main.js', 'dist/cli/mount-helper.js'];

await import('../proto/generate.js');

const entryPoints = FOLDERS.flatMap((folder) =>
  readdirSync(folder, { recursive: true, encoding: 'utf8' }).map((file) => join(folder, file)),
).filter((file) => file.endsWith('.ts') && !NOT_SHIPPED.test(file));

await build({ entryPoints, outdir: 'dist', outbase: '.', format: 'esm', platform: 'node', target: 'node20' });

// What was made from a source that has since gone must not be packed. Running processes still need the rest.
const stems = new Set(entryPoints.map((file) => file.replace(/\.ts$/, '')));
for (const file of readdirSync('dist', { recursive: true, encoding: 'utf8' })) {
  const stem = /^(.*?)\.(js|d\.ts)$/.exec(file)?.[1];
  if (stem !== undefined && !stems.has(stem)) rmSync(join('dist', file), { force: true });
}
for (const executable of EXECUTABLES) chmodSync(executable, 0o755);
