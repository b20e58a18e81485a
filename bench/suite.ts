// What a benchmark suite is, what it is given, and what it yields.
import type { Distribution } from './harness/statistics.js';

/** `simulated` figures are in the simulator's virtual time, which knows no CPU or bandwidth limit. */
export type Kind = 'real' | 'simulated';

export interface Row {
  /** Rows with one title share a chart, and so a unit. */
  readonly chart: string;
  readonly name: string;
  /** What is compared: a protocol, a partition, a policy. */
  readonly series?: string;
  /** Makes the chart one of lines, with this on the horizontal axis. */
  readonly at?: { readonly axis: string; readonly value: number };
  readonly value: number;
  readonly unit: string;
  readonly kind: Kind;
  readonly latency?: Distribution;
}

export interface Settings {
  /** Tiny sizes, for tests. The figures mean nothing. */
  readonly quick?: boolean;
  readonly only?: readonly string[];
  /** Where clusters and other temporary files go. */
  readonly scratch?: string;
  /** A running cluster to mount, in place of a new one. */
  readonly cluster?: string;
  /** One directory of any file system, as each of its mounts shows it. */
  readonly dir?: readonly string[];
  readonly regions?: readonly string[];
  readonly wan?: boolean;
  readonly tls?: boolean;
  readonly partition?: string;
  readonly snapshots?: number;
  readonly archive?: string;
  readonly configure?: readonly string[];
  readonly durationMs?: number;
}

export interface Context {
  readonly settings: Settings;
  /** A new local directory, which is removed at the end. */
  newDirectory(name: string): string;
  /** Whether `--only` leaves any of these steps in. */
  wants(...steps: string[]): boolean;
  /** Runs one of the suite's steps if it is wanted, and then releases all that it came to own. */
  step(name: string, work: () => Promise<void>): Promise<void>;
  /** Says what is going on, and how much of the present step is done. */
  progress(activity: string, fraction?: number): void;
  record(row: Row): void;
  /** Tells the user that something cannot be measured here. */
  skip(what: string, why: string): void;
  /**
   * `release` runs once: when the returned function is called, or else, latest first, when the step or suite ends or is
   * interrupted.
   */
  own(release: () => unknown): () => Promise<void>;
}

export interface Suite {
  /** A paragraph for the report. */
  readonly method: string;
  /** What `--only` chooses from. */
  readonly steps: readonly string[];
  /** The settings that it heeds, besides `quick`, `only` and `scratch`. Others are refused. */
  readonly takes: readonly (keyof Settings)[];
  run(context: Context): Promise<void>;
}
