// What a message costs: delays, packets and syncs, counted on virtual time.
import { describe, expect, it } from 'vitest';
import { Cluster, groupOf, membersOf, type ClusterOptions } from '../cluster.fixture.js';
import { PRIMCAST, primcastWith } from './subject.fixture.js';

const DELAY_MS = 50;
const exact = { delayMs: () => DELAY_MS, diskLatencyMs: 0 };
const delaysOf = (cluster: Cluster, id: number) => Math.round((1000 * cluster.latencyMs(id)) / DELAY_MS) / 1000;

async function start(options: ClusterOptions, hybridClock = true) {
  const cluster = await Cluster.start(primcastWith({ hybridClock }), { ...exact, ...options });
  await cluster.sim.runFor(500);
  return cluster;
}

describe.each([true, false])('delivery with hybridClock %s', (hybridClock) => {
  const groups = [groupOf('a', 3, 1), groupOf('b', 5), groupOf('c', 1)];

  it('takes three delays at every destination, whoever sends to whichever groups', async () => {
    const cluster = await start({ groups }, hybridClock);
    const delays = [];
    for (const { node, group } of cluster.replicas) {
      for (const others of [[], ['a'], ['b'], ['a', 'b', 'c']]) {
        // The groups' clocks differ, so that some must be lifted.
        cluster.sim.clock('b1').wallOffsetMs += 1000;
        await cluster.sendInTurn('b', 2);
        const id = cluster.send(node, [...new Set([group, ...others])], { keys: ['own'] });
        await cluster.delivered([id]);
        delays.push(delaysOf(cluster, id));
        await cluster.sim.runFor(500);
      }
    }
    expect(Math.max(...delays)).toBe(3);
  });

  const stream = async (keysOf: (count: number) => string[]) => {
    const cluster = await start({ groups: [groupOf('a'), groupOf('b', 5), groupOf('c', 3, 1)] }, hybridClock);
    const { random } = cluster.sim;
    const ids = [];
    for (let count = 0; count < 200; count++) {
      const { node, group } = cluster.replicas[random.below(cluster.replicas.length)];
      const others = ['a', 'b', 'c'].filter((other) => other !== group && random.chance(0.4));
      ids.push(cluster.send(node, [group, ...others], { keys: keysOf(count) }));
      await cluster.sim.runFor(random.between(0, 20));
    }
    await cluster.delivered(ids);
    await cluster.verify();
    return Math.max(...ids.map((id) => delaysOf(cluster, id)));
  };

  it('takes three delays among concurrent messages that commute', async () => {
    expect(await stream((count) => [`key ${count}`])).toBe(3);
  });

  it('takes at most five delays among concurrent messages that conflict, and four with a hybrid clock', async () => {
    const worst = await stream(() => ['common']);
    expect(worst).toBeGreaterThan(hybridClock ? 3 : 4);
    expect(worst).toBeLessThanOrEqual(hybridClock ? 4 : 5);
  });
});

describe('the cost of PrimCast', () => {
  async function counted(groups: ClusterOptions['groups']) {
    const syncs = [];
    const diskLatencyMs = (node: string, operation: string) => (operation === 'sync' && syncs.push(node) ? 0.5 : 0);
    const cluster = await Cluster.start(PRIMCAST, { groups, diskLatencyMs });
    await cluster.sim.runFor(1000);
    syncs.length = 0;
    cluster.sim.network.resetCounts();
    return { cluster, syncs };
  }

  it('is nothing for a group that is not addressed, even when a primary dies', async () => {
    const cluster = await start({ groups: [groupOf('a'), groupOf('b'), groupOf('c')] });
    const bystanders = membersOf(groupOf('c'));
    const involved = [];
    cluster.sim.network.tap(
      (sent) => bystanders.includes(sent.from) !== bystanders.includes(sent.to) && involved.push(sent),
    );
    const ids = [cluster.send('a2', ['a', 'b']), cluster.send('b1', ['a', 'b']), cluster.send('a1')];
    await cluster.sim.runFor(2.5 * DELAY_MS);
    cluster.crash('b1');
    await cluster.delivered(ids);
    await cluster.sim.runFor(5000);
    expect(cluster.sim.network.count({ from: 'a1', to: 'b2' })).toBeGreaterThan(0);
    expect(involved).toEqual([]);
  });

  it("is four packets and one sync on each member for each of a primary's messages", async () => {
    const { cluster, syncs } = await counted([groupOf('a')]);
    const startMs = cluster.sim.nowMs;
    await cluster.sendInTurn('a', 100);
    // One round trip of 0.5 ms and one sync of 0.5 ms: the primary's own sync runs meanwhile.
    expect(cluster.sim.nowMs - startMs).toBeCloseTo(100, 3);
    await cluster.verify();
    expect(cluster.sim.network.count()).toBeLessThanOrEqual(4 * 100 + 6);
    expect(syncs).toHaveLength(3 * 100);
  });

  it('is two packets and two syncs for most unhurried messages, which still reach every member', async () => {
    const { cluster, syncs } = await counted([groupOf('a')]);
    const startMs = cluster.sim.nowMs;
    await cluster.sendInTurn('a', 100, { unhurried: true });
    expect(cluster.sim.nowMs - startMs).toBeCloseTo(100, 3);
    await cluster.delivered([99], 30);
    expect(cluster.sim.network.count()).toBeLessThan(2.2 * 100);
    expect(syncs.length).toBeLessThan(2.1 * 100);
  });

  it.each(['a2', 'a3'])('is one short wait for unhurried messages when %s falls silent', async (node) => {
    const { cluster } = await counted([groupOf('a')]);
    await cluster.sendInTurn('a', 10, { unhurried: true });
    cluster.sim.pause(node);
    const startMs = cluster.sim.nowMs;
    await cluster.sendInTurn('a', 50, { unhurried: true });
    expect(cluster.sim.nowMs - startMs).toBeLessThan(50 + 26);
    cluster.sim.resume(node);
    await cluster.verify();
  });

  it('does not grow under a steady load when each turn of a follower takes longer than its disk', async () => {
    const cluster = await start({ groups: [groupOf('a')], delayMs: () => 0.5, diskLatencyMs: 0.2 });
    const { clock } = cluster.at('a3').runtime;
    clock.soon = (action) => clock.after(2, action);
    const ids = [];
    for (; ids.length < 200; await cluster.sim.runFor(1)) ids.push(cluster.send('a1'));
    await cluster.delivered(ids);
    expect(Math.max(...ids.map((id) => cluster.latencyMs(id)))).toBeLessThan(15);
  });

  it('is shared by the messages of a burst', async () => {
    const { cluster, syncs } = await counted([groupOf('a')]);
    await cluster.delivered(Array.from({ length: 1000 }, () => cluster.send('a1')).slice(-1));
    expect(cluster.sim.network.count()).toBeLessThanOrEqual(6);
    expect(syncs).toHaveLength(3);
  });

  it('is nine packets a second and no disk write for an idle group', async () => {
    const { cluster, syncs } = await counted([groupOf('a'), groupOf('b', 1)]);
    await cluster.delivered([cluster.send('a1', ['a', 'b'])]);
    await cluster.sim.runFor(3000);
    syncs.length = 0;
    cluster.sim.network.resetCounts();
    await cluster.sim.runFor(10_000);
    expect(cluster.sim.network.count()).toBeLessThanOrEqual(92);
    expect(syncs).toEqual([]);
  });

  it('is one round trip and no disk write to confirm a primary, for any number of callers', async () => {
    const { cluster, syncs } = await counted([groupOf('a')]);
    const startMs = cluster.sim.nowMs;
    const calls = Array.from({ length: 50 }, () => cluster.at('a1').member.confirmPrimary());
    expect(await cluster.sim.run(Promise.all(calls))).not.toContain(false);
    expect(cluster.sim.nowMs - startMs).toBeCloseTo(0.5, 3);
    expect(cluster.sim.network.count()).toBe(4);
    expect(syncs).toEqual([]);
  });
});
