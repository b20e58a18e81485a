import type { Command } from 'commander';
import { isStale, unmountPath } from '../../client/fuse/mount-point.js';
import { callMount, MountGoneError } from '../../cluster/control/channel.js';
import { locate } from '../../cluster/control/mount-table.js';
import { UserError } from '../../runtime/errors.js';

async function umount(given: string, { force = false }: { force?: boolean }): Promise<void> {
  const { path, mount } = await locate(given);
  if (!mount) throw new UserError(`${given} is not a MeridianFS mount`);
  if (mount.path !== path) throw new UserError(`${given} is not a mount point; it lies in the mount at ${mount.path}`);
  try {
    await callMount(mount, 'unmount', { path, force });
  } catch (error) {
    if (!(error instanceof MountGoneError)) throw error;
    if (!force && !(await isStale(path))) {
      throw new UserError(`${given} is alive, but its control socket has been removed; stop its process with SIGTERM`);
    }
    await unmountPath(path, { detach: true });
    throw new UserError(`${given} is unmounted, but its process had died: writes that were not synced may be lost`);
  }
}

export function define(command: Command): void {
  command
    .argument('<PATH>', 'the mount point')
    .option('--force', 'even if programs use it, or unsynced writes cannot be made durable')
    .action(umount);
}
