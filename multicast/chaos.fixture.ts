// One seeded run of random traffic under random faults, which must keep every promise and then recover.
import { UserError } from '../runtime/index.js';
import { SeededRandom } from '../runtime/simulated/index.js';
import { Cluster, groupOf, membersOf, type ClusterOptions, type Replica, type Subject } from './cluster.fixture.js';
import { Violation } from './history.fixture.js';

export const FAULTS = [
  'crash',
  'blackout',
  'partition',
  'cut',
  'reset',
  'pause',
  'clock',
  'slow-disk',
  'full-disk',
  'wipe',
  'hand-over',
  'reconfigure',
] as const;

export type Fault = (typeof FAULTS)[number];

const STEPS = 50;
const KEY_SETS = [['common'], ['common'], ['common'], ['x'], ['y'], ['x', 'y'], ['x', 'common'], []];

/** `MULTICAST_SEEDS=1-5000` runs those in place of the few that fit in a test run. */
export function seedsToRun(count: number) {
  const [first, last = first] = (process.env.MULTICAST_SEEDS ?? `1-${count}`).split('-').map(Number);
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}

export async function runChaos(
  subject: Subject,
  seed: number,
  faults: readonly Fault[] = FAULTS,
  options: Partial<ClusterOptions> = {},
) {
  const chaos = new Chaos(subject, seed, faults, options);
  try {
    await chaos.run();
  } catch (error) {
    error.message += ` (replay with MULTICAST_SEEDS=${seed})`;
    throw error;
  }
  return chaos.cluster;
}

class Chaos {
  readonly cluster: Cluster;
  private readonly random: SeededRandom;
  private readonly faults: readonly Fault[];
  private readonly slowDisks = new Set<string>();
  /** Groups that keep three voters or more, so that they can afford to lose a disk. */
  private readonly sturdy = new Set<string>();
  private readonly wiped = new Map<string, string>();

  constructor(subject: Subject, seed: number, faults: readonly Fault[], options: Partial<ClusterOptions>) {
    const random = (this.random = new SeededRandom(seed));
    const names = ['a', 'b', 'c'].slice(0, this.pick([1, 2, 2, 3]));
    const groups = names.map((name) => groupOf(name, this.pick([1, 2, 3, 3, 3, 3, 4, 5]), this.pick([0, 0, 1])));
    for (const { name, voters } of groups) if (voters.length >= 3 && random.chance(0.7)) this.sturdy.add(name);
    // Leaving some faults out lets the others go deeper.
    this.faults = faults.filter((fault, index) => index === seed % faults.length || random.chance(0.6));
    const delayMs = this.pick([0.25, 2, 30, 65]);
    const syncMs = this.pick([0.5, 3, 20]);
    this.cluster = new Cluster(subject, {
      seed,
      groups,
      delayMs: () => delayMs,
      jitterMs: this.pick([0, delayMs / 2, 20]),
      keepAliveMs: this.pick([3000, 20_000]),
      diskLatencyMs: (node) => random.between(0, this.slowDisks.has(node) ? 800 : syncMs),
      member: random.chance(0.8) ? subject.shortLog : {},
      saveEveryMs: this.pick([50, 400]),
      ...options,
    });
  }

  async run() {
    const { cluster, random } = this;
    for (const node of cluster.nodes) cluster.boot(node);
    if (random.chance(0.8)) await cluster.ready();
    for (let step = 0; step < STEPS; step++) {
      for (let bursts = random.below(4); bursts > 0; bursts--) {
        for (let count = 1 + random.below(3); count > 0; count--) this.send();
        await cluster.sim.runFor(random.between(0, this.pick([1, 10, 100])));
      }
      if (random.chance(0.5)) this.inject(this.pick(this.faults));
      await cluster.sim.runFor(random.between(0, this.pick([2, 50, 400, 2000])));
      if (random.chance(0.25)) this.repair(0.6);
    }
    this.repair(1);
    await this.recover();
  }

  private async recover() {
    const { cluster } = this;
    cluster.history.checkOrder();
    // Long enough for every connection that went silent to be found out.
    await cluster.sim.runFor(8000);
    for (const group of cluster.groups.values()) {
      const { member } = await cluster.elected(group.name, 60_000);
      const { voters } = member.status().group;
      const learners = membersOf(group).filter((node) => !voters.includes(node));
      if (membersOf(member.status().group).length === membersOf(group).length) continue;
      await cluster.sim.run(member.reconfigure({ name: group.name, voters, learners }));
    }
    await cluster.ready();
    const everywhere = [...cluster.groups.keys()];
    await cluster.delivered(cluster.replicas.flatMap((from) => [cluster.send(from), cluster.send(from, everywhere)]));
    await cluster.verify();
    for (const { name, trace } of cluster.replicas) {
      if (cluster.history.missingFrom(trace).length > 0) throw new Violation('agreement', `${name} is behind`);
    }
  }

  private send() {
    const { cluster, random } = this;
    const anyone = this.pick(cluster.replicas.filter(({ started }) => started));
    if (!anyone) return;
    const sender = (random.chance(0.6) && cluster.primaryOf(anyone.group)) || anyone;
    const others = [...cluster.groups.keys()].filter((group) => group !== sender.group && random.chance(0.35));
    const latest = Math.max(0, ...cluster.history.timestamps.values());
    cluster.send(sender, [sender.group, ...others], {
      keys: this.pick(KEY_SETS),
      bytes: random.chance(0.002) ? 600_000 : 8,
      notBefore: random.chance(0.05) ? latest + random.below(5000) : undefined,
      unhurried: random.chance(0.6),
    });
  }

  private inject(fault: Fault) {
    const { cluster, random } = this;
    const { sim } = cluster;
    const group = this.pick([...cluster.groups.values()]);
    const primary = cluster.primaryOf(group.name);
    const node = (random.chance(0.5) && primary?.node) || this.pick(membersOf(group));
    const some = cluster.nodes.filter(() => random.chance(0.5));
    switch (fault) {
      case 'crash':
        cluster.crash(node, { silent: random.chance(0.3) });
        return random.chance(0.4) && cluster.boot(node);
      case 'blackout':
        for (const member of membersOf(group)) cluster.crash(member, { silent: true, lose: 'all' });
        return random.chance(0.5) && this.repair(0.7);
      case 'partition':
        return sim.network.partition(random.chance(0.5) ? [node] : some);
      case 'cut':
        return random.chance(0.5) ? sim.network.cut([node], some) : sim.network.cut(some, [node]);
      case 'reset':
        return sim.network.reset(random.chance(0.3) ? {} : { from: node });
      case 'pause':
        return sim.pause(node);
      case 'clock':
        return (sim.clock(node).wallOffsetMs = this.pick([-1, 1]) * this.pick([0, 50, 5000, 86_400_000]));
      case 'slow-disk':
        return this.slowDisks.add(node);
      case 'full-disk':
        return (sim.disk(node).full = true);
      case 'wipe':
        return this.wipe(group.name, node);
      case 'hand-over':
        return primary && this.handOver(primary);
      case 'reconfigure':
        return primary && this.reconfigure(primary);
    }
  }

  /** One disk of a group at a time: the last one lost must be back, and have had a moment to write that down. */
  private wipe(group: string, node: string) {
    const { cluster } = this;
    const last = this.wiped.get(group);
    const isBack = (member: string) => cluster.find(member)?.member.status().voting && !cluster.sim.disk(member).full;
    if (!this.sturdy.has(group) || cluster.history.timestamps.size === 0) return;
    if (!membersOf(cluster.groups.get(group)).every(isBack) || this.slowDisks.has(last)) return;
    cluster.wipe(node);
    this.wiped.set(group, node);
    if (this.random.chance(0.7)) cluster.boot(node);
  }

  /** As in a rolling restart. */
  private handOver(primary: Replica) {
    const { cluster } = this;
    void primary.member.handOver();
    cluster.sim.after(this.pick([5, 300, 2500]), () => {
      if (cluster.find(primary.node) !== primary) return;
      cluster.crash(primary.node);
      cluster.boot(primary.node);
    });
  }

  /** Moves one node between voter, learner and outsider. Other groups are not told. */
  private reconfigure({ member, group: name }: Replica) {
    const node = this.pick(membersOf(this.cluster.groups.get(name)));
    const now = member.status().group;
    const voters = now.voters.filter((voter) => voter !== node);
    const learners = now.learners.filter((learner) => learner !== node);
    if (now.learners.includes(node) && this.random.chance(0.8)) voters.push(node);
    else if (this.random.chance(0.8)) learners.push(node);
    if (voters.length < (this.sturdy.has(name) ? 3 : 1)) return;
    member.reconfigure({ name, voters, learners }).catch((error) => {
      if (!(error instanceof UserError)) throw error;
    });
  }

  private repair(share: number) {
    const { cluster, random } = this;
    const { sim } = cluster;
    if (random.chance(share)) sim.network.heal();
    for (const node of cluster.nodes.filter(() => random.chance(share))) {
      sim.disk(node).full = false;
      this.slowDisks.delete(node);
      if (sim.isAlive(node)) sim.resume(node);
      else cluster.boot(node);
    }
  }

  private pick<T>(choices: readonly T[]): T {
    return choices[this.random.below(choices.length)];
  }
}
