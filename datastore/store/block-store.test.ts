import { crc32 } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { DiskFullError } from '../../runtime/index.js';
import { Simulation } from '../../runtime/simulated/index.js';
import { seal } from '../checksums.js';
import { bytesOf } from '../cluster.fixture.js';
import { BlockStore } from './block-store.js';

const blockOf = (id: string) => seal(id, bytesOf(id));

function inSimulation(scenario) {
  const sim = new Simulation({ seed: 1 });
  const open = () => BlockStore.open(sim.spawn('eu-1', { region: 'eu' }));
  const restart = (lose) => (sim.crash('eu-1', { lose }), open());
  const failOneSync = (folder: string) => {
    const errors = [new DiskFullError('the disk is full')];
    sim.disk('eu-1').syncFailure = (name) => (name.startsWith(folder) ? errors.pop() : undefined);
  };
  return sim.run(open().then((store) => scenario(store, { restart, failOneSync })));
}

async function expectIntact(store: BlockStore, id: string) {
  await store.verify(id);
  expect([id, store.state(id)]).toEqual([id, 'ok']);
}

describe('after a sync has failed', () => {
  it('a restart does not take what is only in the page cache for stored', () =>
    inSimulation(async (store, { restart, failOneSync }) => {
      await store.put(blockOf('a'));
      failOneSync('blocks/segments');
      expect(await store.put(blockOf('b'))).toBe('full');
      store = await restart('none');
      expect(await store.put(blockOf('b'))).toBe('ok');
      store = await restart('all');
      for (const id of ['a', 'b']) await expectIntact(store, id);
    }));

  it('a new segment stays, since the index may have taken the write that moved a block there', () =>
    inSimulation(async (store, { restart, failOneSync }) => {
      await store.put(blockOf('a'));
      const entry = store.catalog.entry('a');
      await store.retire(entry.segment);
      failOneSync('blocks/index');
      const batch = [store.relocate(blockOf('a'), entry), store.edit((edit) => (edit.mustSync = true))];
      await expect(Promise.all(batch)).rejects.toThrow(DiskFullError);
      await expectIntact(await restart('none'), 'a');
    }));
});

it('a record of a newer format is refused at every start, and not taken for a torn end', () =>
  inSimulation(async (store, { restart }) => {
    await store.put(blockOf('a'));
    const header = Buffer.from([2, 0xff, 0xff]);
    const prefix = Buffer.alloc(8);
    prefix.writeUInt32LE(header.length, 0);
    prefix.writeUInt32LE(crc32(header), 4);
    await store.files.use(store.catalog.entry('a').segment, async (file) => {
      await file.append([prefix, header]);
      await file.sync();
    });
    for (const lose of ['none', 'all']) await expect(restart(lose)).rejects.toThrow(/\.seg has a record of format 2/);
  }));
