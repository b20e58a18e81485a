// LevelDB's recovery skips a bad stretch of its log and applies the writes behind it, which leaves a hole in the
// store's history. Its bindings cannot turn that off, so the log is checked before LevelDB reads it.
// The format is in LevelDB's doc/log_format.md: blocks of fragments, each of them CRC (4) | length (2) | type (1) | data.
import { open, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { syncDirectory } from './file.js';

const BLOCK_BYTES = 32 << 10;
const HEADER_BYTES = 7;
const SECTOR_BYTES = 512;
/** The types of fragment that begin a write: whole, and first. */
const BEGINNINGS = [1, 2];
/** An empty file. A store without it has synced every write, so a power cut can tear only its last. */
const UNSYNCED_MARK = 'UNSYNCED';

const CRC32C = Int32Array.from({ length: 256 }, (_, crc) => {
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  return crc;
});

function maskedCrc(log: Buffer, start: number, end: number): number {
  let crc = -1;
  for (let at = start; at < end; at++) crc = (crc >>> 8) ^ (CRC32C[(crc ^ (log[at] as number)) & 0xff] as number);
  crc = ~crc;
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0;
}

interface Stretch {
  readonly start: number;
  readonly end: number;
}

/** The first bad fragment, if a later write follows it. A torn end is no hole. */
function holeIn(log: Buffer): Stretch | undefined {
  let bad: Stretch | undefined;
  for (let block = 0; block < log.length; block += BLOCK_BYTES) {
    const blockEnd = Math.min(block + BLOCK_BYTES, log.length);
    for (let start = block, end; start + HEADER_BYTES <= blockEnd; start = end) {
      end = Math.min(start + HEADER_BYTES + log.readUInt16LE(start + 4), blockEnd);
      const typeAt = start + HEADER_BYTES - 1;
      if (maskedCrc(log, typeAt, end) !== log.readUInt32LE(start)) bad ??= { start, end };
      else if (bad && BEGINNINGS.includes(log.readUInt8(typeAt))) return bad;
    }
  }
  return undefined;
}

/** What never reached the disk reads as zeros, from the start of a fragment or a sector to the end of the sector. */
function isUnwritten(log: Buffer, { start, end }: Stretch): boolean {
  for (let from = start, to; from < end; from = to) {
    to = from - (from % SECTOR_BYTES) + SECTOR_BYTES;
    if (log.subarray(from, to).every((byte) => byte === 0)) return true;
  }
  return false;
}

/** From the oldest to the newest. */
export function logsAmong(names: readonly string[]): string[] {
  return names.filter((name) => /^\d+\.log$/.test(name)).sort((a, b) => parseInt(a, 10) - parseInt(b, 10));
}

/** Must be done before the first write that is not synced. */
export async function markUnsynced(folder: string): Promise<void> {
  await writeFile(join(folder, UNSYNCED_MARK), '');
  await syncDirectory(folder);
}

/** Cuts the log at a hole that a power cut can have left among unsynced writes, and throws at any other. */
export async function cutLogAtHole(folder: string): Promise<void> {
  const names = await readdir(folder);
  const logs = logsAmong(names);
  for (const name of logs) {
    const log = await readFile(join(folder, name));
    const hole = holeIn(log);
    if (!hole) continue;
    if (name !== logs.at(-1) || !names.includes(UNSYNCED_MARK) || !isUnwritten(log, hole)) {
      throw new Error(
        `${name} is damaged; empty this node's data directory and start it again to rebuild it from the others`,
      );
    }
    const file = await open(join(folder, name), 'r+');
    try {
      await file.truncate(hole.start);
      await file.sync();
    } finally {
      await file.close();
    }
  }
}
