import type { Clock, Timer } from '../clock.js';
import type { Incarnation } from './incarnation.js';
import type { Scheduler } from './scheduler.js';

const WALL_START_MS = Date.UTC(2030, 0, 1);
/** Every timer moves time on, or code that waits out a rounding error would wait for ever. */
const MIN_DELAY_MS = 0.001;

/** A machine's oscillator and its idea of the date. Both outlive its processes. */
export class HardwareClock {
  wallOffsetMs = 0;
  private currentRate = 1;
  private changedAtMs = 0;
  private elapsedAtChangeMs = 0;

  constructor(private readonly scheduler: Scheduler) {}

  get rate(): number {
    return this.currentRate;
  }

  /** Timers that are already set keep their moment. */
  set rate(rate: number) {
    if (!(rate > 0)) throw new RangeError('a clock rate must be positive');
    this.elapsedAtChangeMs = this.elapsedMs();
    this.changedAtMs = this.scheduler.nowMs;
    this.currentRate = rate;
  }

  elapsedMs(): number {
    return this.elapsedAtChangeMs + (this.scheduler.nowMs - this.changedAtMs) * this.currentRate;
  }
}

export class SimulatedClock implements Clock {
  private readonly originMs: number;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly hardware: HardwareClock,
    private readonly owner: Incarnation,
    startsAtMs: number,
  ) {
    this.originMs = startsAtMs - Math.floor(hardware.elapsedMs());
  }

  monotonicMs(): number {
    return this.originMs + this.hardware.elapsedMs();
  }

  wallMs(): number {
    return WALL_START_MS + this.hardware.wallOffsetMs + this.hardware.elapsedMs();
  }

  after(delayMs: number, action: () => void): Timer {
    // A timer that came due during a pause can still be cancelled by an event ahead of it.
    let cancelled = false;
    const fire = (): void => {
      if (!cancelled) action();
    };
    const event = this.scheduler.after(Math.max(delayMs / this.hardware.rate, MIN_DELAY_MS), () =>
      this.owner.run(fire),
    );
    return {
      cancel() {
        cancelled = true;
        event.cancel();
      },
    };
  }

  soon(action: () => void): void {
    this.scheduler.after(0, () => this.owner.run(action));
  }
}
