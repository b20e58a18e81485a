// What can be known of the threads that call into the mount.
import { readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { Opcode } from './protocol.js';
import type { Request } from './request.js';

/** How long we allow the scheduler to keep a woken thread from acting on its answer. */
export const APPLY_MS = 250;

const SWEEP_ABOVE = 256;
/** A thread that is runnable, or asleep on a lock that the kernel takes while it applies an answer. */
const STILL_APPLYING = /^(0$|folio_wait|wait_on_page|__lock_page|d_alloc_parallel|d_wait_lookup)/;
/** SIGHUP, SIGINT, SIGQUIT, SIGKILL and SIGTERM. Any signal that is about to kill shows as SIGKILL. */
const ENDING_SIGNALS = [1, 2, 3, 9, 15].reduce((mask, signal) => mask | (1 << (signal - 1)), 0);

/**
 * The kernel applies an answer in the calling thread, some time after we wrote it, so an invalidation can overtake it
 * and find nothing to invalidate. A thread has applied its answer once it asks again, sleeps elsewhere, or has ended.
 */
export class Callers {
  private readonly latest = new Map<number, Request>();
  private sweepAbove = SWEEP_ABOVE;
  /** The kernel numbers its requests in order. */
  latestUnique = 0;

  /** For requests that their thread waits for. */
  asked(request: Request): void {
    this.latestUnique = Math.max(this.latestUnique, request.unique);
    const previous = isPathWalk(request) ? this.latest.get(request.thread) : undefined;
    if (previous && isPathWalk(previous)) {
      request.mayHoldLock = previous.opcode === Opcode.LOOKUP || previous.node === request.node;
      request.isRestarted = previous.isRestarted;
    }
    this.latest.set(keyOf(request), request);
    if (this.latest.size <= this.sweepAbove) return;
    const oldest = performance.now() - APPLY_MS;
    for (const [key, { grantedAt }] of this.latest) if (grantedAt < oldest) this.latest.delete(key);
    this.sweepAbove = SWEEP_ABOVE + 2 * this.latest.size;
  }

  granted(request: Request, now: number): void {
    request.grantedAt = now;
    this.latest.set(keyOf(request), request);
  }

  /** Resolves once the kernel has applied the answers that `granted` was told of before: all, or those about `ino`. */
  async applied(ino?: number): Promise<void> {
    let waiting = [...this.latest.values()].filter(({ node }) => ino === undefined || node === ino);
    while ((waiting = waiting.filter((request) => this.mayBeApplying(request))).length > 0) await sleep(1);
  }

  /** Whether a thread seems to be on its way to changing one of these directories, and yet to check its permission. */
  isEntering(directories: ReadonlySet<number>): boolean {
    for (const request of this.latest.values()) if (isPathWalk(request) && directories.has(request.node)) return true;
    return false;
  }

  private mayBeApplying(request: Request): boolean {
    if (request.grantedAt === 0 || performance.now() - request.grantedAt > APPLY_MS) return false;
    if (request.thread === 0) return true;
    if (this.latest.get(request.thread) !== request) return false;
    try {
      // Unlike stat and status, this file needs no lock that a thread waiting for us could hold.
      if (STILL_APPLYING.test(readFileSync(`/proc/${request.thread}/wchan`, 'latin1'))) return true;
    } catch {
      // The thread has ended.
    }
    request.grantedAt = 0;
    return false;
  }
}

function isPathWalk({ opcode }: Request): boolean {
  return opcode === Opcode.LOOKUP || opcode === Opcode.GETATTR;
}

function keyOf(request: Request): number {
  return request.thread === 0 ? -request.unique : request.thread;
}

/** Whether the thread has been told to end, as against being sent a timer's or a child's signal. True if unknown. */
export async function isToldToEnd(thread: number): Promise<boolean> {
  const status = await readFile(`/proc/${thread}/status`, 'latin1').catch(() => undefined);
  if (status === undefined) return true;
  const masks = [...status.matchAll(/^(?:SigPnd|ShdPnd):\s*\w*(\w{4})$/gm)];
  return masks.some((match) => (parseInt(match[1] ?? '0', 16) & ENDING_SIGNALS) !== 0);
}
