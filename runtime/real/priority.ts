import { writeFileSync } from 'node:fs';
import { getPriority, setPriority } from 'node:os';

const NICENESS = -10;

/**
 * For a process that serves other programs' system calls, each of which would otherwise wait a turn behind any busy
 * thread. It needs CAP_SYS_NICE, and leaves a niceness that the user chose alone. Where Linux shares the processor
 * among sessions (sched(7), "autogroup"), the session's own niceness counts, so that is set if it is ours.
 */
export function raisePriority({ ownsSession }: { ownsSession: boolean }): void {
  try {
    if (getPriority() !== 0) return;
    setPriority(NICENESS);
    if (ownsSession) writeFileSync('/proc/self/autogroup', String(NICENESS));
  } catch {
    // It only runs slower on a busy machine.
  }
}
