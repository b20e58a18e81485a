// A long-running command's dealings with whoever started it: a user, a service manager, or another of our commands.
import { PARENT_VARIABLE, type Bond, type ChildMessage, type ParentMessage } from '../cluster/child.js';
import { deferred } from '../runtime/deferred.js';
import { UserError } from '../runtime/errors.js';
import { print } from './output.js';

/** When `dev` is killed, its mounts have this long to flush. Its nodes stay for them. */
export const ORPHAN_FLUSH_MS = 5000;

/** Undefined unless one of our commands started this process. */
export const bond = process.send && (process.env[PARENT_VARIABLE] as Bond | undefined);

const inbox = { proceed: deferred(), dismissed: deferred() };
if (bond) process.on('message', (message: ParentMessage) => inbox[message].resolve());

/** False if there is no parent to hear it. */
export function tellParent(message: ChildMessage): Promise<boolean> {
  return new Promise((resolve) => {
    if (bond && process.connected) process.send!(message, undefined, undefined, (error) => resolve(!error));
    else resolve(false);
  });
}

export function announceReady(line: string): void {
  if (bond) void tellParent({ kind: 'ready', line });
  else print(line);
}

/** Resolves when `dev` says that the nodes are up; at once if `dev` did not start this process. */
export async function turnToStart(): Promise<void> {
  if (bond === 'tied') await inbox.proceed.promise;
}

/** Resolves on the first request to stop. Later ones are ignored: npm and a terminal may both pass on one Ctrl-C. */
export function stopRequested(): Promise<'signal' | 'dismissed' | 'orphaned'> {
  return new Promise((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => resolve('signal'));
    if (bond !== 'tied') return;
    void inbox.dismissed.promise.then(() => resolve('dismissed'));
    if (process.connected) process.once('disconnect', () => resolve('orphaned'));
    else resolve('orphaned');
  });
}

/** For a race against a command's work: rejects with these words on the first request to stop. */
export function interruption(message: string): Promise<never> {
  const rejection = stopRequested().then(() => Promise.reject(new UserError(message)));
  rejection.catch(() => undefined);
  return rejection;
}
