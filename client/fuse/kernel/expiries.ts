import type { Name } from '../../file-system.js';
import type { Notifier } from './notifier.js';

const NAMES_IN_A_BATCH = 512;

/** A directory in which the kernel may hold names that no lease covers. */
export interface Expiry {
  /** Resolves when they have been invalidated or have lapsed. It never rejects. */
  done: Promise<void>;
  lapsesAt: number;
  /** Whether other mounts may have changed them by now, so that nobody may be let into the directory. */
  isBarred: boolean;
}

/** Invalidates names in the background, and knows in which directories that is still going on. */
export class Expiries {
  private readonly running = new Map<number, Expiry>();

  constructor(
    private readonly notifier: Notifier,
    private readonly expireOnly: boolean,
  ) {}

  in(directory: number): Expiry | undefined {
    return this.running.get(directory);
  }

  /** `names` leads to when each lapses. Nothing is over before `notBefore`, for names that must not be invalidated. */
  start(directory: number, names: ReadonlyMap<Name, number>, notBefore = 0): Expiry {
    let lapsesAt = notBefore;
    for (const time of names.values()) lapsesAt = Math.max(lapsesAt, time);
    const earlier = this.running.get(directory);
    const invalidated = Promise.all([this.invalidate(directory, names), until(notBefore)]);
    const done = Promise.all([earlier?.done, atMost(invalidated, lapsesAt - performance.now())]).then(() => {
      if (expiry.done === done) this.running.delete(directory);
    });
    const expiry: Expiry = earlier ?? { done, lapsesAt, isBarred: false };
    expiry.done = done;
    expiry.lapsesAt = Math.max(expiry.lapsesAt, lapsesAt);
    this.running.set(directory, expiry);
    return expiry;
  }

  private async invalidate(directory: number, names: ReadonlyMap<Name, number>): Promise<void> {
    const all = [...names];
    for (let at = 0; at < all.length; at += NAMES_IN_A_BATCH) {
      const now = performance.now();
      const batch = all.slice(at, at + NAMES_IN_A_BATCH).flatMap(([name, lapsesAt]) => (lapsesAt > now ? [name] : []));
      if (batch.length > 0) await this.notifier.invalidateNames(directory, batch, this.expireOnly);
    }
  }
}

/** Resolves when `work` does, or after `ms`. */
export function atMost(work: Promise<unknown>, ms: number): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, Math.max(0, Math.ceil(ms)));
    void work.then(() => {
      clearTimeout(timer);
      resolve();
    });
  });
}

function until(time: number): Promise<void> | undefined {
  const ms = time - performance.now();
  return ms > 0 ? new Promise((resolve) => setTimeout(resolve, Math.ceil(ms))) : undefined;
}
