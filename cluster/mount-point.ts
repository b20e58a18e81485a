// What can be known of a mount point before anything is started or created.
import { access } from 'node:fs/promises';
import { dirname } from 'node:path';
import * as fuse from '../client/fuse/mount-point.js';
import { UserError } from '../runtime/errors.js';
import { locate } from './control/mount-table.js';

const isMissing = (path: string): Promise<boolean> =>
  access(path).then(
    () => false,
    (error: NodeJS.ErrnoException) => error.code === 'ENOENT',
  );

/**
 * Returns the real path, which need not exist yet. `inUse` are files and folders that the mount must not cover: a
 * process that read its certificates or wrote its log through its own mount would wait for itself.
 */
export async function checkMountPoint(given: string, inUse: readonly string[]): Promise<string> {
  await fuse.checkFuseDevice();
  const { path, mount } = await locate(given);
  if (mount?.path === path || !(await isMissing(path))) await fuse.checkMountPoint(path);
  for (const other of inUse) {
    const { path: covered } = await locate(other);
    if (contains(path, covered)) throw new UserError(`a mount at ${given} would cover ${other}, which is in use`, 2);
  }
  return path;
}

function contains(folder: string, path: string): boolean {
  return path === folder || (path !== '/' && contains(folder, dirname(path)));
}
