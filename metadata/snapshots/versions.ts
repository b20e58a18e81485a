// Copy-on-write of the namespace's records.
//
// A value is stamped with the number of the newest snapshot that was held when it was written, so only later snapshots
// see it. When a value that the newest snapshot sees is replaced, it moves to a version key that ends in that
// snapshot's number. A snapshot therefore sees the one value of a key for which stamp < number <= until.
import { keyOfNumber, numberInKey } from '../../runtime/index.js';
import { VERSIONS } from '../state/keys.js';

/** Protobuf field 2047 as a fixed32, which every decoder skips. */
const STAMP_TAG = 0x7ffd;
const STAMP_BYTES = 6;

export function stamped(bytes: Buffer, stamp: number): Buffer {
  if (stamp === 0) return bytes;
  const result = Buffer.allocUnsafe(STAMP_BYTES + bytes.length);
  result.writeUInt16LE(STAMP_TAG, 0);
  result.writeUInt32LE(stamp, 2);
  result.set(bytes, STAMP_BYTES);
  return result;
}

export function stampOf(bytes: Buffer): number {
  return bytes.length >= STAMP_BYTES && bytes.readUInt16LE(0) === STAMP_TAG ? bytes.readUInt32LE(2) : 0;
}

/** No key holds a zero byte, so versions sort as their keys do. */
export const versionKey = (key: string, until: number): string => `${VERSIONS}${key}\0${keyOfNumber(until)}`;

export function versionAt(stored: string): { key: string; until: number } {
  const end = stored.indexOf('\0');
  return { key: stored.slice(VERSIONS.length, end), until: numberInKey(stored, end + 1).value };
}

/** Once false this stays false, since later snapshots have higher numbers. */
export function isVersionNeeded(stored: string, bytes: Buffer, snapshots: readonly number[]): boolean {
  const stamp = stampOf(bytes);
  const { until } = versionAt(stored);
  return snapshots.some((number) => stamp < number && number <= until);
}
