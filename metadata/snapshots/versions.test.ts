import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Forward } from '../../proto/generated/partition.js';
import { keysWithPrefix } from '../../runtime/index.js';
import { Simulation } from '../../runtime/simulated/index.js';
import { NAMESPACE, VERSIONS } from '../state/keys.js';
import { Records } from '../state/records.js';
import { pagesAsOf } from './reading.js';
import { isVersionNeeded } from './versions.js';

const KEYS = ['na', 'na\x01', 'naa', 'nb', 'n\xff'];
const key = fc.constantFrom(...KEYS);
const action = fc.oneof(
  { weight: 4, arbitrary: fc.record({ kind: fc.constant('put'), key, cached: fc.boolean() }) },
  fc.record({ kind: fc.constantFrom('delete', 'get'), key }),
  fc.record({ kind: fc.constantFrom('take', 'take', 'write', 'beginWrite') }),
  fc.record({ kind: fc.constant('drop'), which: fc.nat() }),
);

async function all(pages, range) {
  const pairs = [];
  for await (const page of pages(range)) pairs.push(...page);
  return pairs;
}
const decoded = (pairs) => pairs.map(([key, bytes]) => [key, Forward.decode(bytes).home]);
const sorted = (model) => [...model].sort(([a], [b]) => (a < b ? -1 : 1));

async function run(store, actions) {
  const records = new Records(store);
  const live = new Map();
  const snapshots = new Map();
  for (const [at, { kind, key, cached, which }] of actions.entries()) {
    if (kind === 'put') records.put(key, Forward, { home: at }, cached, !live.has(key));
    if (kind === 'put') live.set(key, at);
    if (kind === 'delete') records.delete(key);
    if (kind === 'delete') live.delete(key);
    if (kind === 'get') expect(records.get(key, Forward)?.home).toBe(live.get(key));
    if (kind === 'take') snapshots.set(at + 1, new Map(live));
    if (kind === 'drop') snapshots.delete([...snapshots.keys()][which % snapshots.size]);
    if (kind === 'write') await records.write([], false);
    if (kind === 'beginWrite') void records.write([], false);
    records.newestSnapshot = Math.max(0, ...snapshots.keys());
  }
  const { pages } = records.view();
  for (const key of KEYS) records.delete(key);
  await records.write([], false);

  expect(decoded(await all(pages, keysWithPrefix(NAMESPACE)))).toEqual(sorted(live));
  for (const [number, model] of snapshots) {
    for (const cut of KEYS.flatMap((key) => [key, `${key}\0`])) {
      const before = await all(pagesAsOf(pages, number), { gte: NAMESPACE, lt: cut });
      const after = await all(pagesAsOf(pages, number), { gte: cut, lt: 'o' });
      expect(decoded(before)).toEqual(sorted(model).filter(([key]) => key < cut));
      expect(decoded(after)).toEqual(sorted(model).filter(([key]) => key >= cut));
    }
  }
  const versions = await all(pages, keysWithPrefix(VERSIONS));
  const kept = decoded(versions.filter(([key, bytes]) => isVersionNeeded(key, bytes, [...snapshots.keys()])));
  const wanted = new Set([...snapshots.values()].flatMap((model) => [...model.values()]));
  for (const value of live.values()) wanted.delete(value);
  expect(kept.map(([, value]) => value).sort()).toEqual([...wanted].sort());
}

test('every snapshot reads as the records were, in any range, and keeps no version that none of them sees', () =>
  fc.assert(
    fc.asyncProperty(fc.array(action, { maxLength: 50, size: 'max' }), (actions) => {
      const sim = new Simulation({ seed: 1 });
      const { disk } = sim.spawn('node', { region: 'eu' });
      return sim.run(disk.openStore('state').then((store) => run(store, actions)));
    }),
    { seed: 1, numRuns: 150 },
  ));
