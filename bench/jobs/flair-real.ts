// The flair suite's callers on a cluster of real processes. It runs in a worker, and its mounts leave the kernel out.
import { setTimeout as sleep } from 'node:timers/promises';
import { MountClient } from '../../client/index.js';
import { ClusterFile } from '../../cluster/file/index.js';
import { join } from '../../cluster/join.js';
import { BlockClient } from '../../datastore/index.js';
import { REPLICA_SERVICE, type ReplicaStatus } from '../../metadata/index.js';
import { RpcClient, UserError } from '../../runtime/index.js';
import { createLogger } from '../../runtime/real/index.js';
import { makeFiles, runLoad, type Load, type Outcome, type Stage } from './flair-load.js';
import { range } from '../harness/statistics.js';

const PARTITION = 1;
const MOUNTS = 2;
const STATUS_TIMEOUT_MS = 5000;
const SWITCH_LIMIT_MS = 60_000;

interface Opened extends Stage {
  readonly clients: readonly MountClient[];
  statuses(): Promise<(ReplicaStatus | undefined)[]>;
}

let opened: Opened;

export async function open(path: string, fileCount: number): Promise<void> {
  const cluster = ClusterFile.read(path);
  const { runtime, topology, identity } = join(cluster, { role: 'mount' }, createLogger({ name: 'bench' }));
  const setup = { runtime, topology, region: identity.region };
  const flair = cluster.hasSwitch(setup.region);
  const mount = (cache: boolean): Promise<MountClient> =>
    MountClient.open({ ...setup, blocks: new BlockClient(setup), options: { cache, flair } });
  const maker = await mount(true);
  const files = await makeFiles(maker.fs, setup.region, fileCount);
  await maker.close();

  const clients = await Promise.all(range(MOUNTS).map(() => mount(false)));
  const replicas = new RpcClient(runtime, REPLICA_SERVICE);
  const statusOf = async (node: string): Promise<ReplicaStatus | undefined> =>
    (await replicas.call(node, { partition: PARTITION }, STATUS_TIMEOUT_MS).catch(() => undefined))?.status;
  const statuses: Opened['statuses'] = () => Promise.all(topology.current.partitions[PARTITION]!.voters.map(statusOf));
  const answered = async (): Promise<number[]> =>
    (await statuses()).sort((a, b) => Number(!a?.leading) - Number(!b?.leading)).map((status) => status?.reads ?? 0);
  const { clock, random } = runtime;
  opened = { clock, random, files, clients, mounts: clients.map(({ fs }) => fs), statuses, answered };
}

export async function untilSwitchServes(): Promise<void> {
  const deadlineMs = performance.now() + SWITCH_LIMIT_MS;
  for (const client of opened.clients) {
    for (const before = client.stats().switchReads; client.stats().switchReads === before; await sleep(20)) {
      if (performance.now() > deadlineMs) throw new UserError('no read goes through the switch');
      await client.fs.getattr(opened.files[0]!);
    }
  }
}

export async function primary(): Promise<string> {
  const name = (await opened.statuses()).find((status) => status?.leading)?.primary;
  if (name === undefined) throw new UserError('the partition has no primary');
  return name;
}

export function run(load: Load): Promise<Outcome> {
  return runLoad(opened, load);
}
