// Inode numbers under /.snapshots: 2^52, plus the snapshot's slot on this mount, plus the live number.
import { FsError } from '../../metadata/index.js';

/** The number of /.snapshots itself. */
export const SNAPSHOTS_INO = 2 ** 52;
const SLOT_SPAN = 2 ** 42;
/** Slots count from 1. */
export const MAX_SLOT = 1023;

export const isInSnapshots = (ino: number): boolean => ino >= SNAPSHOTS_INO;
export const slotOf = (ino: number): number => Math.floor((ino - SNAPSHOTS_INO) / SLOT_SPAN);
export const liveInoOf = (ino: number): number => ino % SLOT_SPAN;

export function inoIn(slot: number, liveIno: number): number {
  if (liveIno >= SLOT_SPAN) throw new FsError('EIO', 'the inode number is too large to be shown in a snapshot');
  return SNAPSHOTS_INO + slot * SLOT_SPAN + liveIno;
}
