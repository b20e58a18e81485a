// Runtimes for programs that use the multicast as a library. Each is loaded only when it is asked for.
import { LiveTopology, UserError, type NodeRuntime, type NodeSpec } from '../runtime/index.js';
import type { CredentialFiles } from '../runtime/real/index.js';
import type { Simulation, SimulationOptions } from '../runtime/simulated/index.js';

export interface NodeOptions {
  /** Nodes of different clusters refuse each other. */
  readonly clusterId: string;
  /** Which of `nodes` this is. */
  readonly name: string;
  readonly nodes: readonly NodeSpec[];
  /** A directory for this node alone. It is created if it is missing. */
  readonly directory: string;
  /** A shared secret, which works on loopback only, or the files for mutual TLS. */
  readonly credentials: { readonly secret: string } | CredentialFiles;
  /** For experiments: a one-way delay that is added between two regions. */
  readonly delayMs?: (fromRegion: string, toRegion: string) => number;
}

export interface OpenNode {
  readonly runtime: NodeRuntime;
  /** Tells this node of nodes that have been added or have moved. */
  setNodes(nodes: readonly NodeSpec[]): void;
  /** Stop its members first. */
  close(): Promise<void>;
}

/** A real clock, disk and network, listening on the node's address. A fatal error ends the process. */
export async function openNode(options: NodeOptions): Promise<OpenNode> {
  const { clusterId, name, nodes, directory, credentials, delayMs } = options;
  const self = nodes.find((node) => node.name === name);
  if (!self) throw new UserError(`${name} is not among the nodes`);
  const real = await import('../runtime/real/index.js');
  const log = real.createLogger({ name, stderr: 'always', stderrLevel: 'warn' });
  const fatal = real.exitOnFatal(log);
  const disk = await real.openDisk(directory);
  const topology = new LiveTopology({ version: 0, regions: [], nodes, partitions: [], rules: [] });
  const network = new real.RealNetwork({
    clusterId,
    topology,
    log,
    fatal,
    delayMs,
    credentials:
      'secret' in credentials
        ? real.secretCredentials(credentials.secret, { role: 'node', name, region: self.region, readOnly: false })
        : real.tlsCredentials(credentials),
  });
  try {
    await network.bind(self.address);
  } catch (error) {
    await network.close();
    throw error;
  }
  return {
    runtime: { node: name, clock: real.realClock, random: real.realRandom, network, disk, log, fatal },
    setNodes: (nodes) => topology.update({ ...topology.current, version: topology.current.version + 1, nodes }),
    close: () => network.close(),
  };
}

/** A seeded simulator on virtual time. Its `spawn` gives a runtime for each node. */
export async function createSimulation(options: SimulationOptions): Promise<Simulation> {
  const { Simulation } = await import('../runtime/simulated/index.js');
  return new Simulation(options);
}
