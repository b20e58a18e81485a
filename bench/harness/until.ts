import { setTimeout as sleep } from 'node:timers/promises';
import { UserError } from '../../runtime/errors.js';

const LIMIT_MS = 120_000;
const POLL_MS = 25;

const gaveUp = (what: string): UserError => new UserError(`waited ${LIMIT_MS / 1000} s in vain until ${what}`);

export async function until(what: string, condition: () => Promise<boolean>): Promise<void> {
  for (const deadline = performance.now() + LIMIT_MS; !(await condition()); await sleep(POLL_MS)) {
    if (performance.now() > deadline) throw gaveUp(what);
  }
}

/** For work that would wait for ever if something were lost. */
export function inTime<T>(what: string, work: Promise<T>): Promise<T> {
  const limit = sleep(LIMIT_MS, undefined, { ref: false }).then(() => Promise.reject(gaveUp(what)));
  return Promise.race([work, limit]);
}
