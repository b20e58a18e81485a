// Finds the mount that holds a path without touching the mount, which may be dead or waiting for a quorum.
import { readFile, readlink } from 'node:fs/promises';
import { dirname, isAbsolute, join } from 'node:path';
import { UserError } from '../../runtime/errors.js';

const MAX_SYMLINKS = 40;

export interface MountEntry {
  readonly path: string;
  /** MAJOR:MINOR. Bind mounts share it, and no other mount on the machine has it. */
  readonly device: string;
  /** The user who mounted it. */
  readonly owner: number;
  readonly ours: boolean;
}

/** The format is in proc_pid_mountinfo(5). */
export function parseMountTable(text: string): MountEntry[] {
  return text
    .split('\n')
    .filter((line) => line !== '')
    .map((line) => {
      const fields = line.split(' ');
      const [type = '', source = '', options = ''] = fields.slice(fields.indexOf('-', 6) + 1);
      return {
        path: fields[4]!.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8))),
        device: fields[2]!,
        owner: Number(/(?:^|,)user_id=(\d+)/.exec(options)?.[1] ?? 0),
        ours: type === 'fuse.meridianfs' || (type === 'fuse' && source === 'meridianfs'),
      };
    });
}

export async function readMountTable(): Promise<MountEntry[]> {
  return parseMountTable(await readFile('/proc/self/mountinfo', 'utf8'));
}

/** Follows symbolic links, except inside our own mounts. `path` comes back absolute. */
export async function locate(given: string): Promise<{ path: string; mount: MountEntry | undefined }> {
  const table = await readMountTable();
  const names = (isAbsolute(given) ? given : `${process.cwd()}/${given}`).split('/');
  const holderOf = (path: string): MountEntry | undefined =>
    table.findLast((entry) => entry.path === path) ?? (path === '/' ? undefined : holderOf(dirname(path)));
  let path = '/';
  for (let followed = 0; names.length > 0;) {
    const next = join(path, names.shift()!);
    const target = holderOf(next)?.ours ? undefined : await readlink(next).catch(() => undefined);
    if (target === undefined) path = next;
    else if (++followed > MAX_SYMLINKS) throw new UserError(`${given}: too many levels of symbolic links`);
    else {
      names.unshift(...target.split('/'));
      if (isAbsolute(target)) path = '/';
    }
  }
  const mount = holderOf(path);
  return { path, mount: mount?.ours ? mount : undefined };
}

export async function mountHolding(given: string): Promise<MountEntry> {
  const { mount } = await locate(given);
  if (!mount) throw new UserError(`${given} is not in a MeridianFS mount`);
  return mount;
}
