import { messageOf } from '../errors.js';
import type { Caller } from '../network.js';
import type { Scheduler } from './scheduler.js';

/** One life of a process. Every event reaches its code through `run`, which is what lets it be paused or killed. */
export class Incarnation {
  alive = true;
  private paused = false;
  private held: (() => void)[] = [];
  private released = 0;

  constructor(
    private readonly scheduler: Scheduler,
    readonly identity: Caller,
  ) {}

  run(action: () => void): void {
    if (!this.alive) return;
    if (this.paused || this.held.length > 0) this.held.push(action);
    else this.execute(action);
  }

  fail(cause: unknown): void {
    if (!this.alive) return;
    const when = `${this.scheduler.nowMs.toFixed(3)} ms`;
    this.scheduler.fail(new Error(`${this.identity.name} failed at ${when}: ${messageOf(cause)}`, { cause }));
  }

  pause(): void {
    this.paused = true;
  }

  resume(): void {
    if (!this.paused) return;
    this.paused = false;
    this.releaseSoon();
  }

  kill(): void {
    this.alive = false;
    this.held = [];
  }

  private releaseSoon(): void {
    this.scheduler.after(0, () => {
      const action = this.held[this.released];
      if (!action || this.paused) return;
      if (++this.released === this.held.length) {
        this.held = [];
        this.released = 0;
      } else {
        this.releaseSoon();
      }
      this.execute(action);
    });
  }

  private execute(action: () => void): void {
    try {
      action();
    } catch (error) {
      this.fail(error);
    }
  }
}
