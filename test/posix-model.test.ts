// POSIX_SEED and POSIX_RUNS explore further than the fixed seed does; POSIX_SHRINK=1 shortens a failing sequence.
import { mkdir } from 'node:fs/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { sharedCluster } from './cluster.fixture.js';
import { operation, Subject } from './posix-model.fixture.js';

const cluster = sharedCluster({ regions: ['eu'], mounts: { a: 'eu', b: 'eu' } });
const seed = Number(process.env.POSIX_SEED ?? 1);
const numRuns = Number(process.env.POSIX_RUNS ?? 20);

test(
  'random operations on two mounts and across two partitions give the results, errors and trees of a local directory',
  async () => {
    let runs = 0;
    const succeeded = new Set<string>();
    const property = fc.asyncProperty(fc.array(operation, { maxLength: 150, size: 'max' }), async (operations) => {
      const run = `run-${runs++}`;
      const topsIn = (root) => [cluster.path(root, run), cluster.path(root, 'eu', run)];
      for (const top of [...topsIn('local'), ...topsIn('a')]) await mkdir(top, { recursive: true });
      const local = new Subject([topsIn('local'), topsIn('local')]);
      const mounted = new Subject([topsIn('a'), topsIn('b')]);
      try {
        for (const step of operations) {
          const expected = await local.apply(step);
          expect(await mounted.apply(step), JSON.stringify(step)).toEqual(expected);
          if (!expected.errno) succeeded.add(step[0]);
        }
      } finally {
        await Promise.all([local.closeAll(), mounted.closeAll()]);
      }
      const tree = await local.tree(0);
      expect(await mounted.tree(0)).toEqual(tree);
      expect(await mounted.tree(1)).toEqual(tree);
    });
    await fc.assert(property, { seed, numRuns, endOnFailure: !process.env.POSIX_SHRINK });
    expect([...succeeded]).toEqual(
      expect.arrayContaining(['write', 'read', 'rename', 'link', 'fallocate', 'setxattr']),
    );
  },
  120_000 + numRuns * 5000,
);
