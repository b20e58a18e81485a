import { SeededRandom, Simulation, type LogLevel } from '../runtime/simulated/index.js';
import { OrderWatch } from './checkers/order.js';
import { Cluster } from './cluster.js';
import type { Extension } from './extensions.js';
import { History } from './history.js';
import { Ledger } from './ledger.js';
import type { Plan } from './plan.js';
import { Violation } from './violation.js';

const LAN_MS = 0.25;
const POLL_MS = 50;
/** With no fault left, whatever takes longer than this has stalled. */
const PATIENCE_MS = 150_000;

/** One run: its machines, and the record of what happened on them. */
export class World {
  readonly sim: Simulation;
  readonly history: History;
  readonly ledger: Ledger;
  readonly cluster: Cluster;
  readonly order = new OrderWatch();
  /** True while callers work and faults strike. */
  isBusy = true;
  /** Extra one-way delay for the messages of a process. */
  readonly lagsMs = new Map<string, number>();
  /** Nodes whose disk has been full, and that may therefore stop. */
  readonly starved = new Set<string>();
  private lastUnique = 0;

  constructor(
    readonly seed: number,
    readonly plan: Plan,
    readonly extensions: readonly Extension[],
    log?: LogLevel,
  ) {
    this.sim = new Simulation({
      seed,
      log,
      delayMs: (from, to) =>
        (this.cluster.regionOf(from) === this.cluster.regionOf(to) ? LAN_MS : plan.wanMs) +
        (this.lagsMs.get(from) ?? 0),
      jitterMs: plan.jitterMs,
      keepAliveMs: plan.keepAliveMs,
      diskLatencyMs: plan.syncMs,
      onFatal: (name, error) => {
        const isExpected = this.starved.has(name) && isDiskFull(error);
        if (isExpected) this.cluster.nodes.delete(name);
        return isExpected;
      },
    });
    this.history = new History(() => this.sim.nowMs);
    this.ledger = new Ledger(this.history);
    this.cluster = new Cluster(this);
  }

  /** A stream of its own, so that a new user of randomness does not change what the others draw. */
  randomFor(purpose: string): SeededRandom {
    return streamOf(this.seed, purpose);
  }

  unique(): number {
    return ++this.lastUnique;
  }

  /** For use once the faults have stopped. */
  async until(what: string, condition: () => boolean | Promise<boolean>): Promise<void> {
    const deadlineMs = this.sim.nowMs + PATIENCE_MS;
    while (!(await condition())) {
      if (this.sim.nowMs > deadlineMs) throw new Violation('progress', `still waiting for ${what}`);
      await this.sim.sleep(POLL_MS);
    }
  }
}

export function streamOf(seed: number, purpose: string): SeededRandom {
  let hash = 0;
  for (const character of purpose) hash = (hash * 131 + character.charCodeAt(0)) % 2 ** 20;
  return new SeededRandom(hash * 2 ** 32 + (seed % 2 ** 32));
}

function isDiskFull(error: unknown): boolean {
  return (
    error instanceof Error &&
    (error.name === 'DiskFullError' || error.message.includes('disk is too full') || isDiskFull(error.cause))
  );
}
