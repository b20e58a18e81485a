import { expect, test } from 'vitest';
import { blockExtent, LeaseMap, newInode, S_IFREG, timeOf } from '../../metadata/index.js';
import { InodeCache } from './inode-cache.js';

test('a file that stays open and keeps growing gives up its old extents, and never those that are unsent', () => {
  let committed = 0;
  const cache = new InodeCache({ held: new LeaseMap(), committedBatch: () => committed, isInKernel: () => true });
  const inode = newInode(1000, [], S_IFREG, timeOf(0));
  const { ino } = inode;
  cache.apply({ born: ino, inodes: [inode], entries: [], chunks: [] }, [], 1);
  const { chunks } = Object.assign(cache.get(ino), { chunks: new Map() });
  const thousand = new Array(1000).fill(blockExtent(0, 1, 'block', 0));
  let most = 0;
  for (let batch = 1; batch <= 5000; batch++) {
    committed = Math.max(0, batch - 24);
    // Each batch fills a new chunk, and changes the first again.
    const changed = [0, batch].map((index) => ({ ino, index, extents: [...thousand] }));
    cache.apply({ inodes: [inode], entries: [], chunks: changed }, [ino], batch);
    expect([0, committed + 1, batch].every((index) => chunks.has(index))).toBe(true);
    most = Math.max(most, chunks.size);
  }
  expect(most).toBeLessThan(1500);
});

test('the record of a removed file stays while the kernel may use it, and not much longer', () => {
  let newest = 0;
  const isInKernel = ({ ino }) => ino > newest - 100;
  const cache = new InodeCache({ held: new LeaseMap(), committedBatch: () => 1, isInKernel });
  for (newest = 1000; newest < 9000; newest++) {
    const inode = newInode(newest, [], S_IFREG, timeOf(0));
    cache.apply({ born: newest, inodes: [inode], entries: [], chunks: [] }, [], 1);
    cache.empty(newest);
    expect(cache.size).toBeGreaterThanOrEqual(Math.min(100, newest - 999));
  }
  expect(cache.size).toBeLessThan(500);
});
