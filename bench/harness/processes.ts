// What Linux knows of other processes.
import { readFileSync } from 'node:fs';

/** USER_HZ, which is 100 on every architecture that Node runs on. */
const TICKS_IN_SECOND = 100;

export function memoryMib(pid: number, measure: 'now' | 'peak'): number {
  const field = measure === 'peak' ? 'VmHWM' : 'VmRSS';
  return (
    Number(new RegExp(`^${field}:\\s*(\\d+) kB`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) / 1024
  );
}

/** User and system time, of all its threads. */
export function cpuSeconds(pid: number): number {
  const line = readFileSync(`/proc/${pid}/stat`, 'utf8');
  const [user, system] = line
    .slice(line.lastIndexOf(')') + 2)
    .split(' ')
    .slice(11, 13);
  return (Number(user) + Number(system)) / TICKS_IN_SECOND;
}
