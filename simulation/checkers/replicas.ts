// At one position, all the replicas of a partition hold the same records.
import type { Replica } from '../../metadata/index.js';
import { LOCAL } from '../../metadata/state/keys.js';
import { Violation } from '../violation.js';
import type { World } from '../world.js';

async function recordsOf(replica: Replica): Promise<Map<string, string>> {
  await replica.flush();
  const pairs = await replica.state.records.store.scan({ gte: '', lt: LOCAL, limit: Infinity });
  return new Map(pairs.map(([key, value]) => [key, value.toString('latin1')]));
}

async function compare(world: World, partition: number): Promise<void> {
  const { cluster } = world;
  const positions = (): number[] => cluster.replicasOf(partition).map(({ state }) => state.header.position);
  let copies: Map<string, string>[] = [];
  await world.until(`the replicas of partition ${partition} to catch up`, async () => {
    const { voters = [], learners = [] } = cluster.topology.partitions[partition] ?? {};
    const before = positions();
    if (before.length < voters.length + learners.length || new Set(before).size > 1) return false;
    copies = await Promise.all(cluster.replicasOf(partition).map(recordsOf));
    return positions().every((position) => position === before[0]);
  });
  for (const key of new Set(copies.flatMap((copy) => [...copy.keys()]))) {
    if (new Set(copies.map((copy) => copy.get(key))).size === 1) continue;
    throw new Violation('replicas', `those of partition ${partition} differ at the key ${JSON.stringify(key)}`);
  }
}

export async function checkReplicas(world: World): Promise<void> {
  await Promise.all(world.cluster.topology.partitions.map(({ id }) => compare(world, id)));
}
