import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Forward } from '../../proto/generated/partition.js';
import { Simulation } from '../../runtime/simulated/index.js';
import { Records } from './records.js';

const key = fc.constantFrom(...'abcdefgh');
const action = fc.oneof(
  { weight: 4, arbitrary: fc.record({ kind: fc.constantFrom('put', 'put', 'delete'), key }) },
  fc.record({ kind: fc.constantFrom('write', 'beginWrite') }),
  fc.record({ kind: fc.constant('page'), limit: fc.integer({ min: 1, max: 4 }) }),
);

async function run(store, actions) {
  const records = new Records(store);
  const live = new Map();
  const pages = [];
  for (const [home, { kind, key, limit }] of [...actions, { kind: 'page', limit: 3 }].entries()) {
    if (kind === 'put') records.put(key, Forward, live.set(key, { home }).get(key));
    if (kind === 'delete' && live.delete(key)) records.delete(key);
    if (kind === 'write') await records.write([], false);
    if (kind === 'beginWrite') void records.write([], false);
    if (kind !== 'page') continue;
    const expected = [...live].filter(([key]) => key >= 'b' && key < 'h').sort(([a], [b]) => (a < b ? -1 : 1));
    pages.push([records.page({ gte: 'b', lt: 'h' }, limit, Forward), expected.slice(0, limit)]);
  }
  for (const [page, expected] of pages) expect(await page).toEqual(expected);
}

test('a page holds the first records as they were at the call, whether written, on their way or not', () =>
  fc.assert(
    fc.asyncProperty(fc.array(action, { maxLength: 60, size: 'max' }), async (actions) => {
      const sim = new Simulation({ seed: 1 });
      const { disk } = sim.spawn('node', { region: 'here' });
      await sim.run(disk.openStore('state').then((store) => run(store, actions)));
    }),
    { seed: 1, numRuns: 200 },
  ));
