// Delivery delays, counted in one-way delays: every link takes the same time, and disks take none.
import { describe, expect, it } from 'vitest';
import { Frame } from '../../proto/generated/ring.js';
import { Cluster, groupOf, type ClusterOptions, type Subject } from '../cluster.fixture.js';
import { RIDGE, RING } from './subject.fixture.js';

const HOP_MS = 10;
const start = (subject: Subject, options: ClusterOptions) =>
  Cluster.start(subject, { delayMs: () => HOP_MS, diskLatencyMs: 0, ...options });

/** For each destination member, in the order of its group's list. */
async function delaysOf(cluster: Cluster, from: string, destinations?: string[]) {
  const id = cluster.send(from, destinations);
  await cluster.delivered([id]);
  const { sentAtMs } = cluster.history.sent[id];
  const delays = cluster.replicas
    .filter((replica) => replica.has(id))
    .map(({ deliveredAtMs }) => Math.round((deliveredAtMs.get(id) - sentAtMs) / HOP_MS));
  await cluster.sim.runFor(300);
  return delays;
}

describe('Multi-Ring Paxos', () => {
  it('takes f + 3 delays, less one from the primary and one more to it', async () => {
    const three = await start(RING, { groups: [groupOf('a', 3, 2)] });
    expect(await delaysOf(three, 'a1')).toEqual([2, 3, 3, 3, 3]);
    expect(await delaysOf(three, 'a3')).toEqual([3, 4, 4, 4, 4]);
    const five = await start(RING, { groups: [groupOf('a', 5)] });
    expect(await delaysOf(five, 'a5')).toEqual([4, 5, 5, 5, 5]);
  });

  it("adds each destination's skip to a message for several groups", async () => {
    const cluster = await start(RING, { groups: [groupOf('a'), groupOf('b'), groupOf('c')] });
    expect(await delaysOf(cluster, 'b1', ['b', 'c'])).toEqual([6, 7, 7, 6, 7, 7]);
  });
});

describe('Ridge', () => {
  it('takes f + 1 delays to the end of the chain, and two more to any number of learners', async () => {
    const three = await start(RIDGE, { groups: [groupOf('a')] });
    expect(await delaysOf(three, 'a1')).toEqual([2, 1, 2]);
    const wide = await start(RIDGE, { groups: [groupOf('a', 3, 6)] });
    expect((await delaysOf(wide, 'a9')).sort()).toEqual([2, 3, 3, 4, 4, 4, 4, 4, 4]);
    const five = await start(RIDGE, { groups: [groupOf('a', 5, 2)] });
    expect(Math.max(...(await delaysOf(five, 'a7')))).toBe(5);
  });

  it("adds each destination's null to a message for several groups", async () => {
    const cluster = await start(RIDGE, { groups: [groupOf('a'), groupOf('b'), groupOf('c')] });
    expect(Math.max(...(await delaysOf(cluster, 'b1', ['b', 'c'])))).toBe(6);
  });

  it('spreads the copying evenly over the learners', async () => {
    const cluster = await start(RIDGE, { groups: [groupOf('a', 3, 5)] });
    const copies = new Map<string, number>();
    cluster.sim.network.tap(({ from, bytes }) => {
      if (bytes.length > 1000 && Frame.decode(bytes).kind === 'propose') copies.set(from, (copies.get(from) ?? 0) + 1);
    });
    await cluster.sendInTurn('a', 60, { bytes: 1000 });
    await cluster.verify();
    // The chain passes each value on once, and six distributors take turns at copying it to the other five.
    expect([...copies.values()].sort()).toEqual([50, 50, 50, 50, 50, 50, 60, 60]);
  });

  it('hints at messages after one delay, before they are delivered and in their final order', async () => {
    const cluster = new Cluster(RIDGE, { groups: [groupOf('a', 3, 1)], delayMs: () => HOP_MS, diskLatencyMs: 0 });
    const hints: { id: number; atMs: number }[] = [];
    for (const node of cluster.nodes) {
      cluster.boot(node);
      const optimistic = ({ payload }) =>
        node === 'a4' && hints.push({ id: payload.readUInt32BE(0), atMs: cluster.sim.nowMs });
      Object.assign(cluster.at(node), { optimistic });
    }
    await cluster.ready();
    for (let sent = 0; sent < 20; sent++) {
      cluster.send(sent % 2 ? 'a2' : 'a3');
      await cluster.sim.runFor(3);
    }
    await cluster.verify();
    expect(hints.map(({ id }) => id)).toEqual(cluster.at('a4').trace.ids);
    for (const { id, atMs } of hints) expect(Math.round((atMs - cluster.history.sent[id].sentAtMs) / HOP_MS)).toBe(1);
  });
});

describe.each([RING, RIDGE])('$protocol', (subject) => {
  const groups = [
    { name: 'global', voters: ['a1', 'b1', 'c1'], learners: [] },
    groupOf('a'),
    groupOf('b'),
    groupOf('c'),
  ];
  const regionOf = (node: string) => node[0];
  const wide = { groups, member: { regionOf }, delayMs: (from: string, to: string) => (from[0] === to[0] ? 0.5 : 65) };

  it('lets a busy group deliver at local speed although the shared ring is far away and clocks disagree', async () => {
    const cluster = await start(subject, wide);
    cluster.sim.clock('b1').wallOffsetMs = 3_600_000;
    cluster.sim.clock('a1').wallOffsetMs = -5000;
    for (const group of ['b', 'c']) await cluster.sendInTurn(group, 1);
    await cluster.sim.runFor(500);
    const ids = [];
    for (let step = 0; step < 300; step++) {
      for (const group of ['b', 'c']) ids.push(cluster.send(cluster.primaryOf(group)));
      if (step % 40 === 0) cluster.send(cluster.primaryOf('b'), ['b', 'c']);
      await cluster.sim.runFor(20);
    }
    await cluster.verify();
    const ofB = ids.filter((_, index) => index % 2 === 0).map((id) => cluster.latencyMs(id));
    const ofC = ids.filter((_, index) => index % 2 === 1).map((id) => cluster.latencyMs(id));
    expect(Math.max(...ofB)).toBeLessThan(3);
    expect(Math.max(...ofC)).toBeLessThan(3);
  });

  it('does not drift from the clock, however long it runs and whatever bursts it has had', async () => {
    const cluster = await start(subject, wide);
    const lead = async () => {
      await cluster.sendInTurn('b', 1);
      const { id, sentAtMs } = cluster.history.sent.at(-1);
      return cluster.history.timestamps.get(id) / 2000 - sentAtMs;
    };
    const before = await lead();
    for (let step = 0; step < 200; step++) {
      cluster.send(cluster.primaryOf('b'), step % 2 ? ['b', 'c'] : ['b']);
      await cluster.sim.runFor(5);
    }
    await cluster.sim.runFor(10_000);
    expect(Math.abs((await lead()) - before)).toBeLessThan(1);
  });
});
