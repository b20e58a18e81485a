// POSIX ACLs in the layout of Linux's system.posix_acl_* attributes. The kernel enforces them; we keep them in step
// with the mode.
import { FsError } from '../errno.js';

export const ACCESS_ACL = 'system.posix_acl_access';
export const DEFAULT_ACL = 'system.posix_acl_default';

const VERSION = 2;
const HEADER_BYTES = 4;
const ENTRY_BYTES = 8;
const OWNER = 0x01;
const GROUP = 0x04;
const MASK = 0x10;
const OTHER = 0x20;

/** For the owner, group and other bits of a mode: where the ACL keeps them, and their shift in the mode. */
function modeFields(acl: Buffer): [at: number, shift: number][] {
  if (acl.length % ENTRY_BYTES !== HEADER_BYTES || acl.readUInt32LE(0) !== VERSION) throw new FsError('EINVAL');
  const fields = new Map<number, number>();
  for (let at = HEADER_BYTES; at < acl.length; at += ENTRY_BYTES) fields.set(acl.readUInt16LE(at), at + 2);
  return [fields.get(OWNER), fields.get(MASK) ?? fields.get(GROUP), fields.get(OTHER)].map((at, index) => {
    if (at === undefined) throw new FsError('EINVAL');
    return [at, 6 - 3 * index];
  });
}

export function permissionsOfAcl(acl: Buffer): number {
  return modeFields(acl).reduce((mode, [at, shift]) => mode | ((acl.readUInt16LE(at) & 7) << shift), 0);
}

export function aclWithMode(acl: Buffer, mode: number): Buffer {
  const copy = Buffer.from(acl);
  for (const [at, shift] of modeFields(acl)) copy.writeUInt16LE((mode >> shift) & 7, at);
  return copy;
}

/** Such an ACL says no more than the mode does, and is not stored. */
export function isMinimalAcl(acl: Buffer): boolean {
  return acl.length <= HEADER_BYTES + 3 * ENTRY_BYTES;
}
