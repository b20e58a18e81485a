// Closed-loop clients: each is a process that makes its next call when the last one has returned.
import { join } from 'node:path';
import { startJob, type Job } from '../jobs/index.js';
import type { Operation } from '../jobs/loops.js';
import type { Context } from '../suite.js';
import { distribution, range, sum, type Distribution } from './statistics.js';

export interface Load {
  readonly perSecond: number;
  readonly latency: Distribution;
}

export class Clients {
  private constructor(private readonly jobs: readonly Job<'loops'>[]) {}

  static async start(context: Context, count: number): Promise<Clients> {
    return new Clients(await Promise.all(range(count).map(() => startJob(context, 'loops'))));
  }

  /** Gives each client a new directory of its own in one of `folders`, in turn. */
  async enter(folders: readonly string[]): Promise<void> {
    const homeOf = (index: number): string => join(folders[index % folders.length]!, `client-${index}`);
    await Promise.all(this.jobs.map(({ call }, index) => call.enter(homeOf(index))));
  }

  async measure(operation: Operation, durationMs: number, count = this.jobs.length): Promise<Load> {
    const active = this.jobs.slice(0, count);
    await Promise.all(active.map(({ call }) => call.prepare(operation)));
    const runs = await Promise.all(active.map(({ call }) => call.repeat(durationMs)));
    await Promise.all(active.map(({ call }) => call.verify()));
    return {
      perSecond: sum(runs.map(({ samplesMs }) => samplesMs.length)) / Math.max(...runs.map(({ seconds }) => seconds)),
      latency: distribution(runs.flatMap(({ samplesMs }) => samplesMs)),
    };
  }
}
