import { invariant } from '../../runtime/errors.js';

export const PERCENTILES = [0, 10, 25, 50, 75, 90, 95, 99, 100] as const;

export interface Distribution {
  readonly count: number;
  /** By percentile. */
  readonly ms: Readonly<Record<(typeof PERCENTILES)[number], number>>;
}

/** Nearest rank, so every percentile is a time that was measured. */
export function distribution(samplesMs: ArrayLike<number>): Distribution {
  invariant(samplesMs.length > 0, 'a distribution has a sample');
  const sorted = Float64Array.from(samplesMs).sort();
  const at = (percent: number): number => sorted[Math.max(0, Math.ceil((percent * sorted.length) / 100) - 1)]!;
  return {
    count: sorted.length,
    ms: Object.fromEntries(PERCENTILES.map((percent) => [percent, at(percent)])) as Distribution['ms'],
  };
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export function range(length: number): number[] {
  return Array.from({ length }, (_, index) => index);
}

export async function seconds(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}
