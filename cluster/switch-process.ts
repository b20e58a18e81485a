// A region's FLAIR switch on a real network. It has no disk, and dials nobody, so it need not follow the membership.
import { Switch } from '../metadata/flair/index.js';
import type { Logger } from '../runtime/index.js';
import type { ClusterFile, NodeDescription } from './file/index.js';
import { join } from './join.js';

/** Returns the function that stops it. */
export async function startSwitchProcess(
  cluster: ClusterFile,
  { name, region, address, listen }: NodeDescription,
  log: Logger,
): Promise<() => Promise<void>> {
  const { runtime } = join(cluster, { role: 'node', name, region }, log);
  await runtime.network.bind(listen ?? address);
  const running = new Switch({ runtime, policy: cluster.region(region).switchPolicy });
  return async () => {
    log.info({ ...running.counters }, 'the switch is stopping');
    running.stop();
    await runtime.network.close();
  };
}
