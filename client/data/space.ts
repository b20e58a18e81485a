import { partitionOf } from '../../metadata/index.js';
import type { MountContext } from '../context.js';

const REFRESH_MS = 1000;
/** More than a mount can write, or have unsynced, between two looks. */
const TIGHT_BYTES = 1 << 30;
const FULL_BYTES = 64 << 10;

export type SpaceLevel = 'plenty' | 'tight' | 'full';

export interface Capacity {
  readonly totalBytes: number;
  readonly freeBytes: number;
}

/** How much room each partition has, as last heard. When it is tight, writes wait for their blocks, so ENOSPC is exact. */
export class Space {
  private readonly known = new Map<number, { level: SpaceLevel; askedAtMs: number }>();

  constructor(private readonly context: MountContext) {}

  /** Never waits. Looks again in the background if the figure is old. */
  levelOf(partition: number): SpaceLevel {
    const ageMs = this.context.runtime.clock.monotonicMs() - (this.known.get(partition)?.askedAtMs ?? -Infinity);
    if (ageMs > REFRESH_MS) this.measure(partition).catch(() => undefined);
    return this.known.get(partition)?.level ?? 'plenty';
  }

  /** Of the nearest region that keeps the partition's blocks. */
  async measure(partition: number): Promise<Capacity> {
    const { topology, region, blocks, runtime } = this.context;
    const { regions } = partitionOf(topology.current, partition);
    const known = { level: this.known.get(partition)?.level ?? 'plenty', askedAtMs: runtime.clock.monotonicMs() };
    // Room may have been made since, so an old figure is no ground for refusing.
    if (known.level === 'full') known.level = 'tight';
    this.known.set(partition, known);
    const capacity = await blocks.capacity(regions.includes(region) ? region : (regions[0] as string));
    known.level = capacity.freeBytes < FULL_BYTES ? 'full' : capacity.freeBytes < TIGHT_BYTES ? 'tight' : 'plenty';
    return capacity;
  }
}
