// Temporary folders that are safe to remove even if a test left something mounted in them.
import { spawnSync } from 'node:child_process';
import { chmodSync, mkdtempSync, realpathSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { listMounts } from '../client/fuse/mount-point.js';

export function makeFolder() {
  const folder = mkdtempSync(join(realpathSync(tmpdir()), 'meridianfs-test-'));
  // Tests also act as other users.
  chmodSync(folder, 0o755);
  return folder;
}

export async function mountsUnder(folder: string) {
  const paths = (await listMounts()).map(({ path }) => path);
  return paths.filter((path) => path === folder || path.startsWith(`${folder}/`));
}

export async function removeFolder(folder: string) {
  for (const path of (await mountsUnder(folder)).reverse()) {
    if (process.geteuid!() === 0) spawnSync('umount', ['--lazy', '--no-canonicalize', path], { timeout: 20_000 });
    else spawnSync('fusermount3', ['-uz', path], { timeout: 20_000 });
  }
  spawnSync('rm', ['-rf', '--one-file-system', folder], { timeout: 120_000 });
}

/** A folder that lasts for the current test. */
export function scratch() {
  const folder = makeFolder();
  onTestFinished(() => removeFolder(folder));
  return folder;
}
