export interface Timer {
  cancel(): void;
}

export interface Clock {
  /** Never goes back. Only differences on one process mean anything. Has a fraction. */
  monotonicMs(): number;
  /** Since 1970, with a fraction. May be skewed and may jump. */
  wallMs(): number;
  after(delayMs: number, action: () => void): Timer;
  /** Runs once the events that are ready now have been handled: the moment to send a batch. */
  soon(action: () => void): void;
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** Runs `action` every `periodMs`, the first time after one period. */
export function every(clock: Clock, periodMs: number, action: () => void): Timer {
  const tick = (): void => {
    timer = clock.after(periodMs, tick);
    action();
  };
  let timer = clock.after(periodMs, tick);
  return { cancel: () => timer.cancel() };
}

/** The result of `work`, or undefined if it takes longer than `timeoutMs`. The work itself goes on. */
export function within<T>(clock: Clock, timeoutMs: number, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = clock.after(timeoutMs, () => resolve(undefined));
    work.then(resolve, reject).finally(() => timer.cancel());
  });
}
