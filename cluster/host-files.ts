// The two things that we ask of the host's own file system beyond what node:fs gives.
import { spawnSync } from 'node:child_process';
import { closeSync, fsyncSync, openSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { UserError } from '../runtime/errors.js';

const LOCK_IS_HELD = 1;

/**
 * Returns the function that unlocks it, or undefined if another process has it. Nothing in the directory changes,
 * and the kernel frees the lock however this process ends. Node has no flock(2), but the lock belongs to the
 * descriptor, so flock(1) can take it for us.
 */
export function lockDirectory(path: string): (() => void) | undefined {
  const descriptor = openSync(path, 'r');
  const { status, error, stderr } = spawnSync('flock', ['-n', '3'], {
    stdio: ['ignore', 'ignore', 'pipe', descriptor],
  });
  if (status === 0) return () => closeSync(descriptor);
  closeSync(descriptor);
  if (status === LOCK_IS_HELD) return undefined;
  throw new UserError(`cannot lock ${path}: ${error ? 'install flock (util-linux)' : stderr.toString().trim()}`);
}

function syncPath(path: string): void {
  const descriptor = openSync(path, 'r');
  try {
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

export const UNFINISHED_SUFFIX = '.new';

/** After a crash the file has its old contents or its new ones. */
export function replaceFile(path: string, contents: string, mode = 0o644): void {
  const unfinished = path + UNFINISHED_SUFFIX;
  // One that a crash left behind would keep its own mode.
  rmSync(unfinished, { force: true });
  writeFileSync(unfinished, contents, { mode, flag: 'wx' });
  syncPath(unfinished);
  renameSync(unfinished, path);
  syncPath(dirname(path));
  try {
    // The folder may be new too. One that we may not list, as /home often is, was not made by us.
    syncPath(dirname(dirname(resolve(path))));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EACCES') throw error;
  }
}
