// A node on a real disk and a real network.
import { UserError, type Logger } from '../runtime/index.js';
import { openDisk } from '../runtime/real/index.js';
import { openBucket } from './bucket.js';
import { DataDirectory } from './data-directory.js';
import type { ClusterFile, NodeDescription } from './file/index.js';
import { join } from './join.js';
import { serveProbes } from './monitoring/endpoint.js';
import { ClusterNode } from './node.js';

export interface NodeProcess {
  readonly node: ClusterNode;
  stop(options: { handOver: boolean }): Promise<void>;
}

/** Writes nothing to the data directory until every check has passed and the ports are its own. */
export async function startNodeProcess(cluster: ClusterFile, spec: NodeDescription, log: Logger): Promise<NodeProcess> {
  const { name, region } = spec;
  const { runtime, topology } = join(cluster, { role: 'node', name, region }, log);
  const data = new DataDirectory(cluster, name, cluster.resolve(spec.data ?? name));
  data.inspect();
  await runtime.network.bind(spec.listen ?? spec.address);

  let started: ClusterNode | undefined = undefined;
  const probes = {
    notReady: () => (started ? started.status().notReady : 'it is starting'),
    async metrics() {
      if (!started) throw new UserError('the node is starting');
      const { nodeMetrics } = await import('./monitoring/node-metrics.js');
      return nodeMetrics(started.status(), { cluster: cluster.id, region, node: name });
    },
  };
  const closeProbes = spec.metrics === undefined ? undefined : await serveProbes(spec.metrics, probes);
  const bucket = await openBucket(cluster, region);
  await bucket?.check();

  data.claim();
  const { lease, owner } = cluster.description;
  const node = await ClusterNode.start({
    runtime: { ...runtime, node: name, disk: await openDisk(data.path) },
    topology,
    protocol: cluster.protocol,
    autoPlaceMs: cluster.description.autoPlace,
    metadata: { leaseMs: lease, rootOwner: owner, flair: cluster.hasSwitch(region) },
    blocks: { bucket, capacityBytes: spec.capacity },
  });
  started = node;
  return {
    node,
    async stop(options) {
      await node.stop(options);
      await runtime.network.close();
      closeProbes?.();
      data.release();
    },
  };
}
