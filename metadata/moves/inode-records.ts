// The records that hang from an inode: its chunks, its entries and its extended attributes.
import type { CopiedRecord } from '../../proto/generated/moves.js';
import { Chunk, Entry, Xattrs, type Inode } from '../../proto/generated/namespace.js';
import type { Codec } from '../../proto/wire.js';
import { keysWithPrefix, numberInKey, scanPages } from '../../runtime/index.js';
import { chunksBetween } from '../namespace/index.js';
import { chunkKey, NAMESPACE, recordsOf, xattrsKey } from '../state/keys.js';
import type { PartitionState } from '../state/partition-state.js';

const CODECS: Record<string, Codec<object>> = { c: Chunk, e: Entry, s: Entry, x: Xattrs };

/** Undefined for any other key, an inode's own included. */
export function parseRecordKey(key: string): { ino: number; codec: Codec<object> } | undefined {
  if (!key.startsWith(NAMESPACE)) return undefined;
  const { value: ino, end } = numberInKey(key, NAMESPACE.length);
  const codec = CODECS[key.charAt(end)];
  return codec && { ino, codec };
}

export function readRecord(state: PartitionState, key: string): CopiedRecord {
  const codec = parseRecordKey(key)?.codec as Codec<object>;
  const value = state.records.get(key, codec);
  return { key, value: value && codec.encode(value) };
}

/** What the store holds for an inode, whether or not the inode is here. */
export async function* storedRecords(state: PartitionState, ino: number): AsyncGenerator<CopiedRecord[]> {
  const { gte, lt } = keysWithPrefix(recordsOf(ino));
  for await (const page of scanPages(state.records.store, { gte: `${gte}\0`, lt })) {
    yield page.flatMap(([key, value]) => (parseRecordKey(key) ? [{ key, value }] : []));
  }
}

/** The keys of a file's records, which follow from its inode with no scan. */
export function* keysOfFile(inode: Inode): Generator<string> {
  const { ino } = inode;
  if (inode.xattrFlags !== 0) yield xattrsKey(ino);
  for (const index of chunksBetween(inode.chunkRuns, 0, Infinity)) yield chunkKey(ino, index);
}
