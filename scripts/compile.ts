// Turns the sources into dist/, one file for one file. `npm run typecheck` checks the types.
import { chmodSync, existsSync, readdirSync } from 'node:fs';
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

const entryPoints = FOLDERS.filter((folder) => existsSync(folder))
  .flatMap((folder) => readdirSync(folder, { recursive: true, encoding: 'utf8' }).map((file) => join(folder, file)))
  .filter((file) => file.endsWith('.ts') && !NOT_SHIPPED.test(file));

await build({ entryPoints, outdir: 'dist', outbase: '.', format: 'esm', platform: 'node', target: 'node20' });
for (const executable of EXECUTABLES) chmodSync(executable, 0o755);
