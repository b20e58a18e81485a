export interface Deferred<T> {
  readonly promise: Promise<T>;
  resolve(value: T): void;
  reject(reason: unknown): void;
}

/** A promise with its settling functions. Its rejection may go unheard. */
export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (reason: unknown) => void;
  const promise = new Promise<T>((onValue, onReason) => {
    resolve = onValue;
    reject = onReason;
  });
  promise.catch(() => undefined);
  return { promise, resolve, reject };
}

/** A condition variable: waiters check their condition again after each `notify`. */
export class Signal {
  private waiting: Deferred<void> | undefined;

  next(): Promise<void> {
    return (this.waiting ??= deferred()).promise;
  }

  notify(): void {
    this.waiting?.resolve();
    this.waiting = undefined;
  }
}
