import type { Name } from '../../file-system.js';
import { APPLY_MS } from './callers.js';

/** The longest that the kernel is ever allowed to keep anything without asking. */
export const MAX_CACHE_MS = 2000;

/** Names and inodes in one period. Beyond this the kernel is given no time-out. */
const MAX_GRANTS = 150_000;
const PERIOD_MS = MAX_CACHE_MS + APPLY_MS;

/** Each map leads to the time at which the kernel's copy will have lapsed. */
class Period {
  readonly attributes = new Map<number, number>();
  readonly names = new Map<number, Map<Name, number>>();
  count = 0;

  constructor(readonly start: number) {}
}

/**
 * The names and attributes that the kernel may still be using. A grant lapses within one period, so only the last two
 * periods are kept, and nothing has to be timed or swept.
 */
export class Grants {
  private current = new Period(0);
  private previous = new Period(0);

  /** False if there is no room to remember it. */
  addAttributes(ino: number, lapsesAt: number, now: number): boolean {
    if (!this.hasRoom(now)) return false;
    const { attributes } = this.current;
    const earlier = attributes.get(ino);
    if (earlier === undefined) this.current.count++;
    attributes.set(ino, Math.max(earlier ?? 0, lapsesAt));
    return true;
  }

  addName(directory: number, name: Name, lapsesAt: number, now: number): boolean {
    if (!this.hasRoom(now)) return false;
    let names = this.current.names.get(directory);
    if (!names) this.current.names.set(directory, (names = new Map()));
    const earlier = names.get(name);
    if (earlier === undefined) this.current.count++;
    names.set(name, Math.max(earlier ?? 0, lapsesAt));
    return true;
  }

  nameLapsesAt(directory: number, name: Name): number {
    const lapseIn = (period: Period): number => period.names.get(directory)?.get(name) ?? 0;
    return Math.max(lapseIn(this.current), lapseIn(this.previous));
  }

  /** Whether anything at all was granted of this inode lately. */
  mentions(ino: number): boolean {
    const { current, previous } = this;
    return (
      current.attributes.has(ino) || previous.attributes.has(ino) || current.names.has(ino) || previous.names.has(ino)
    );
  }

  attributesLapseAt(ino: number): number {
    return Math.max(this.current.attributes.get(ino) ?? 0, this.previous.attributes.get(ino) ?? 0);
  }

  /** Forgets the grant, and returns whether it was still running. */
  takeAttributes(ino: number, now: number): boolean {
    const lapsesAt = this.attributesLapseAt(ino);
    this.current.attributes.delete(ino);
    this.previous.attributes.delete(ino);
    return lapsesAt > now;
  }

  /** Forgets the directory's names, and returns those that were still running, with when they lapse. */
  takeNames(directory: number, now: number): Map<Name, number> {
    const running = new Map<Name, number>();
    for (const period of [this.previous, this.current]) {
      for (const [name, lapsesAt] of period.names.get(directory) ?? []) {
        if (lapsesAt > (running.get(name) ?? now)) running.set(name, lapsesAt);
      }
      period.names.delete(directory);
    }
    return running;
  }

  private hasRoom(now: number): boolean {
    if (now - this.current.start > PERIOD_MS) {
      this.previous = this.current;
      this.current = new Period(now);
    }
    return this.current.count < MAX_GRANTS;
  }
}
