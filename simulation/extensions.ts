// Features beyond the plain file system join the simulation here.
import type { Role } from '../runtime/index.js';
import type { SeededRandom } from '../runtime/simulated/index.js';
import type { SimulatedMount, SimulatedNode, SimulatedProcess } from './cluster.js';
import { collection } from './features/collection.js';
import { flair } from './features/flair.js';
import { membership } from './features/membership.js';
import { moves } from './features/moves.js';
import { snapshots } from './features/snapshots.js';
import type { Plan } from './plan.js';
import type { World } from './world.js';

export interface Extension {
  /** Changes the cluster or the workload before anything starts. */
  plan?(plan: Plan): void;
  /** A new process of any kind, before it does anything. */
  spawned?(world: World, process: SimulatedProcess, role: Role): void;
  /** Before a node's servers start. */
  nodeStarting?(world: World, process: SimulatedProcess): Promise<void>;
  /** After each start of a node. */
  nodeStarted?(world: World, node: SimulatedNode): void | Promise<void>;
  mountStarted?(world: World, mount: SimulatedMount): void;
  /** Runs beside the callers and the faults. It must end once `world.isBusy` is false and the cluster has healed. */
  run?(world: World): Promise<void>;
  /** On the healed cluster, after the last reading of every file. Throws `Violation`. */
  check?(world: World): void | Promise<void>;
}

/** Each is asked once for each seed, with a random stream of its own, and returns undefined to stay out of that run. */
export const EXTENSIONS: Record<string, (random: SeededRandom) => Extension | undefined> = {
  collection,
  flair,
  membership,
  moves,
  snapshots,
};
