import { expect, test } from 'vitest';
import { SnapshotTable } from '../../proto/generated/snapshots.js';
import { keyOfNumber, keysWithPrefix } from '../../runtime/index.js';
import { NO_SNAPSHOTS, tableAfter } from '../snapshots/table.js';
import { stamped, versionKey } from '../snapshots/versions.js';
import { NAMESPACE, SNAPSHOTS } from '../state/keys.js';
import { scanPiece } from './scans.js';

test('a piece of a snapshot reads a bounded part of the records that it does not see', async () => {
  const table = tableAfter(NO_SNAPSHOTS, { kind: 'take', number: 2, token: 1 }, false);
  const stored = [[SNAPSHOTS, SnapshotTable.encode(table)]];
  const seen = [];
  for (let ino = 1; ino <= 60_000; ino++) {
    const key = NAMESPACE + keyOfNumber(ino);
    const bytes = Buffer.from(String(ino));
    // Each has a version for an earlier snapshot and a newer value. A few have one for ours as well.
    stored.push([versionKey(key, 1), bytes], [key, stamped(bytes, 2)]);
    if (ino % 16_384 > 1) continue;
    stored.push([versionKey(key, 2), stamped(bytes, 1)]);
    seen.push(key);
  }
  stored.sort(([a], [b]) => (a < b ? -1 : 1));
  let read = 0;
  async function* pages({ gte, lt }) {
    const inRange = stored.filter(([key]) => gte <= key && key < lt);
    for (let at = 0; at < inRange.length; at += 1000) {
      read += 1000;
      yield inRange.slice(at, at + 1000);
    }
  }

  const found = [];
  for (let { gte } = keysWithPrefix(NAMESPACE); gte !== undefined; read = 0) {
    const piece = await scanPiece(pages, { ...keysWithPrefix(NAMESPACE), gte, snapshot: 2, mode: 'pairs', sought: [] });
    expect(read).toBeLessThan(40_000);
    found.push(...piece.pairs.map(({ key }) => key));
    gte = piece.next;
  }
  expect(found).toEqual(seen);
});
