// What a mount meets only after it has run for a long time.
import { expect, test } from 'vitest';
import { CHUNK_BYTES, footprintOf } from '../metadata/index.js';
import { DIRECTORY, failure, inCluster } from './cluster.fixture.js';
import { FRAGMENTED_EXTENTS } from './data/compactor.js';

const EU = { regions: ['eu'] };
const extentsOf = (cluster, ino) => cluster.primaryOf('eu').replica.state.chunk(ino, 0);

/** One extent for each write. */
async function scatter(mount, handle, count, start = 8192) {
  for (let at = 0; at < count; at++) await mount.fs.write(handle, start + 2 * at, Buffer.from('x'));
}

test('a mount outlives a program that keeps /.snapshots open', () =>
  inCluster({ regions: ['eu', 'us'] }, async (cluster) => {
    const a = await cluster.mount();
    await a.write('/us/f', 'far', { sync: true });
    await a.open('/.snapshots');
    await cluster.until(() => a.client.stats().sessions.length === 2, 1000);
    expect(await a.read('/us/f')).toBe('far');
  }));

test('a file that is written after its last name has gone is still compacted', () =>
  inCluster(EU, async (cluster) => {
    const a = await cluster.mount();
    const handle = await a.open('/eu/log');
    const ino = await a.ino('/eu/log');
    await a.unlink('/eu/log');
    await scatter(a, handle, 1150);
    await a.fs.fsync(handle);
    expect(extentsOf(cluster, ino).length).toBeLessThan(FRAGMENTED_EXTENTS);
    expect((await a.readHandle(handle, 8192)).toString()).toBe('x\0'.repeat(1150).slice(0, -1));
  }));

test('a writer does not wait for the compaction of files in a region that is down', () =>
  inCluster({ regions: ['eu', 'us', 'ap'] }, async (cluster) => {
    const a = await cluster.mount();
    const [near, closed, open] = [await a.open('/eu/f'), await a.open('/us/closed'), await a.open('/us/open')];
    for (const index of [0, 1, 2]) await scatter(a, closed, 100, index * CHUNK_BYTES + 8192);
    await scatter(a, open, 1100);
    await a.fs.fsync(open);
    for (const node of ['us-1', 'us-2', 'us-3']) cluster.sim.crash(node);
    await a.fs.release(closed);
    void failure(scatter(a, open, 1, 1 << 20));
    const { clock } = a.client.parts.context.runtime;
    const startedMs = clock.monotonicMs();
    await scatter(a, near, 1150);
    expect(clock.monotonicMs() - startedMs).toBeLessThan(10_000);
  }));

test('renames between very distant directories do not make a batch too large to send', () =>
  inCluster(EU, async (cluster) => {
    const a = await cluster.mount('eu', { giveUpMs: 500 });
    await a.mkdir('/eu/top');
    const top = await a.ino('/eu/top');
    const chain = [top];
    while (chain.length < 2200) chain.push((await a.fs.make(chain.at(-1), 'd', DIRECTORY)).attributes.ino);
    const { ino } = (await a.fs.make(top, 'moving', DIRECTORY)).attributes;
    const { handle } = await a.fs.open(top);
    await a.fs.fsync(handle);
    // Finding the ancestors anew for each would be slow.
    const { parts } = a.client;
    const ancestors = chain.slice(1, -1);
    for (let turn = 0, [from, to] = [top, chain.at(-1)]; turn < 512; turn++, [from, to] = [to, from]) {
      const ends = { from: { parent: from, name: 'moving', ino }, to: { parent: to, name: 'moving', ino: 0 } };
      const command = { kind: 'rename', time: parts.dispatcher.now(), ...ends, mode: 'replace', ancestors };
      expect(await parts.dispatcher.local.run(parts.newOperation(), footprintOf(command), () => command)).toBeDefined();
    }
    expect(await failure(a.fs.fsync(handle))).toBe('no error');
  }));

test('a new loss is reported although nobody asked after very many earlier ones', () =>
  inCluster(EU, async (cluster) => {
    const a = await cluster.mount();
    const longGone = Array.from({ length: 100_000 }, (_, index) => 2 ** 40 + index);
    a.client.parts.context.openFiles.writesLost(longGone, 'EIO');
    await a.write('/eu/f', 'kept', { sync: true });
    a.client.parts.context.openFiles.writesLost([await a.ino('/eu/f')], 'EIO');
    expect(await failure(a.fs.fsync(await a.open('/eu/f')))).toBe('EIO');
  }));
