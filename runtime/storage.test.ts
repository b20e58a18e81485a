// One contract for every implementation of Disk.
import { describe, expect, test } from 'vitest';
import { keysWithPrefix, UserError } from './index.js';
import { openDisk } from './real/index.js';
import { temporaryFolder } from './real/testbed.fixture.js';
import { SeededRandom, Simulation } from './simulated/index.js';

const EVERYTHING = { gte: '', lt: '\u{10ffff}', limit: Infinity };
const put = (key, text = key) => ({ key, value: Buffer.from(text) });
const keysOf = (pairs) => pairs.map(([key]) => key);

function simulated(scenario) {
  const sim = new Simulation({ seed: 1 });
  return sim.run(scenario(sim.spawn('eu-1', { region: 'eu' }).disk));
}

const real = async (scenario) => scenario(await openDisk(temporaryFolder()));

describe.each([
  ['simulated', simulated],
  ['real', real],
])('%s disk', (_name, run) => {
  const check = (name, scenario) => test(name, () => run(scenario));
  const checkStore = (name, scenario) =>
    check(name, async (disk) => {
      const store = await disk.openStore('stores/one');
      await scenario(store);
      await store.close();
    });

  checkStore('overlapping writes apply in call order, and reads agree with a model', async (store) => {
    const random = new SeededRandom(2);
    const model = new Map();
    const anyKey = () => `k${random.below(200)}`;
    for (let round = 0; round < 20; round++) {
      const writes = Array.from({ length: 20 }, () => {
        const changes = Array.from({ length: random.below(5) }, () => ({
          key: anyKey(),
          value: random.chance(0.3) ? undefined : random.bytes(random.below(9)),
        }));
        for (const { key, value } of changes) model.set(key, value);
        return store.write(changes, { sync: random.chance(0.02) });
      });
      await Promise.all(writes);
      const [gte, lt, limit, reverse] = [anyKey(), anyKey(), random.below(40), random.chance(0.5)];
      const keys = [...model.keys()].filter((key) => model.get(key) && key >= gte && key < lt).sort();
      const expected = (reverse ? keys.reverse() : keys).slice(0, limit).map((key) => [key, model.get(key)]);
      expect(await store.scan({ gte, lt, limit, reverse })).toEqual(expected);
      expect(store.get(gte)).toEqual(model.get(gte));
    }
  });

  checkStore('keys sort by code point', async (store) => {
    const keys = ['a', 'a\0', '\x7f', 'é', '\ud7ff', '\ue000', '\uffff', '😀'];
    await store.write(
      keys.toReversed().map((key) => put(key)),
      { sync: false },
    );
    await store.write([], { sync: true });
    expect(keysOf(await store.scan(EVERYTHING))).toEqual(keys);
  });

  checkStore('long keys with characters of several bytes are found', async (store) => {
    const keys = Array.from({ length: 300 }, (_, length) => 'é€'.repeat(length) + '€');
    await store.write(
      keys.map((key) => put(key)),
      { sync: false },
    );
    expect(keys.filter((key) => String(store.get(key)) !== key)).toEqual([]);
  });

  checkStore('a scan ends with the pair that passes its byte limit', async (store) => {
    await store.write(
      ['a', 'b', 'c', 'd'].map((key) => put(key, 'x'.repeat(99))),
      { sync: false },
    );
    expect(keysOf(await store.scan({ ...EVERYTHING, limitBytes: 250 }))).toEqual(['a', 'b', 'c']);
    expect(keysOf(await store.scan({ ...EVERYTHING, limitBytes: 1 }))).toEqual(['a']);
  });

  checkStore('scans and snapshots do not see later writes', async (store) => {
    await store.write([put('a', 'old')], { sync: false });
    const [snapshot, scan] = [store.snapshot(), store.scan(EVERYTHING)];
    await store.write([put('a', 'new'), put('b')], { sync: true });
    await store.compact(keysWithPrefix(''));
    expect(await scan).toEqual([['a', Buffer.from('old')]]);
    expect(await snapshot.scan(EVERYTHING)).toEqual(await scan);
    expect([snapshot.get('a'), store.get('a')].map(String)).toEqual(['old', 'new']);
    await snapshot.close();
    expect(() => snapshot.get('a')).toThrow();
  });

  check('a store has one user, finishes its writes on close, and is empty once removed', async (disk) => {
    const store = await disk.openStore('s');
    await expect(disk.openStore('s')).rejects.toThrow(UserError);
    const write = store.write([put('a')], { sync: false });
    await store.close();
    await write;
    await expect(store.write([put('b')], { sync: false })).rejects.toThrow(/closed/);
    const again = await disk.openStore('s');
    expect(keysOf(await again.scan(EVERYTHING))).toEqual(['a']);
    await again.close();
    await disk.remove('s');
    expect(await disk.list('')).toEqual([]);
    const fresh = await disk.openStore('s');
    expect(fresh.get('a')).toBeUndefined();
    await fresh.close();
  });

  check('a file counts and reads appends that are under way, and keeps them when reopened', async (disk) => {
    const file = await disk.openFile('blocks/1');
    const work = [file.append([Buffer.from('ab'), Buffer.from('c')]), file.sync(), file.append([Buffer.from('de')])];
    expect(file.size).toBe(5);
    expect(String(await file.read(1, 100))).toBe('bcde');
    expect(await file.read(9, 1)).toHaveLength(0);
    await Promise.all([...work, file.close()]);
    const again = await disk.openFile('blocks/1');
    await again.append([Buffer.from('f')]);
    expect(String(await again.read(0, again.size))).toBe('abcdef');
    await again.close();
  });

  check('folders list their own names, and a missing name is no error', async (disk) => {
    for (const name of ['f/b', 'f/a', 'f/deep/c', 'g']) await (await disk.openFile(name)).close();
    await disk.remove('f/b');
    await disk.remove('f/never');
    expect([await disk.list('f'), await disk.list('nowhere')]).toEqual([['a', 'deep'], []]);
    const { totalBytes, freeBytes } = await disk.space();
    expect(freeBytes > 0 && freeBytes <= totalBytes).toBe(true);
  });
});
