import type { MoveStep, Traveller } from '../../proto/generated/moves.js';
import { EXCLUSIVE } from '../lease-map.js';
import { leasePathOf } from '../namespace/index.js';
import type { Leases, Need } from '../primary/leases.js';
import type { Reign } from '../primary/reign.js';
import type { PartitionState } from '../state/partition-state.js';
import type { Cuts } from '../upkeep/cuts.js';
import type { Holders } from './holders.js';
import type { Journals } from './journals.js';
import { ObstacleError, type Primaries } from './primaries.js';
import type { Moved } from './steps.js';

/** No mount has this session, so a claim in its name recalls everybody's leases. */
export const MOVER_SESSION = 0;
/** When this many inodes were born in one place, one recall covers all that was born there. */
const SIBLINGS_FOR_TREE = 16;

/** What the parts of one primary's mover share. */
export interface MoveContext {
  readonly reign: Reign;
  readonly leases: Leases;
  readonly cuts: Cuts;
  readonly primaries: Primaries;
  readonly holders: Holders;
  readonly journals: Journals;
}

export async function orderMove(reign: Reign, step: MoveStep): Promise<Moved> {
  const applied = await reign.order({ kind: 'moving', step });
  reign.check();
  return applied.kind === 'moved' ? applied : { inos: [] };
}

/** The result of `work`, or the obstacle that it met. */
export async function attempt<T>(work: Promise<T>): Promise<T | ObstacleError> {
  try {
    return await work;
  } catch (error) {
    if (error instanceof ObstacleError) return error;
    throw error;
  }
}

export function vectorWith(vector: readonly number[], partition: number, position: number): number[] {
  return Array.from({ length: Math.max(vector.length, partition + 1) }, (_, at) =>
    Math.max(vector[at] ?? 0, at === partition ? position : 0),
  );
}

/** All that this state depends on, itself included. */
export function vectorOf({ header, partition }: PartitionState): number[] {
  return vectorWith(header.vector, partition, header.position);
}

/** A move is a write to the inode at both partitions. */
export function needsOfMove(travellers: readonly Traveller[]): Need[] {
  const families = new Map<string, Traveller[]>();
  for (const traveller of travellers) {
    const key = traveller.lineage.slice(-2).join();
    const family = families.get(key);
    if (family) family.push(traveller);
    else families.set(key, [traveller]);
  }
  return [...families.values()].flatMap((family): Need[] => {
    const { lineage } = family[0] as Traveller;
    const isTree = family.length >= SIBLINGS_FOR_TREE && family.every((other) => `${other.lineage}` === `${lineage}`);
    if (isTree) return [{ scope: { path: lineage, tree: true }, mode: EXCLUSIVE }];
    return family.map((traveller) => ({ scope: { path: leasePathOf(traveller), tree: false }, mode: EXCLUSIVE }));
  });
}
