import { LRUCache } from 'lru-cache';
import type { Attributes, DataChange } from '../../file-system.js';
import type { Notifier } from './notifier.js';

/** Closed files whose pages are remembered. One that is forgotten has its pages dropped when it is next opened. */
const MAX_CLOSED_FILES = 100_000;
const UNKNOWN_VERSION = -1;
const SETUID_OR_SETGID = 0o6000;

/** A regular file that is open on this mount. */
export class OpenFile {
  handles = 0;
  writers = 0;
  /** Whether the kernel may have been given pages since the last drop began. */
  hasPages = false;
  /** Until this resolves, the kernel may still hold pages older than `version`. */
  dropping: Promise<void> | undefined;
  /** The kernel has not asked for attributes since a lease ended. A read() would have, so a READ is a page fault. */
  isUnchecked = false;
  /** Whether the mode that the kernel last saw has a bit that a write may clear. */
  isPrivileged = false;

  constructor(
    readonly ino: number,
    /** Every page that the kernel has or is reading is at least as new as this `dataVersion`. */
    public version: number,
  ) {}

  /** After this mount changed the file, with the kernel keeping its pages in step. `known` is `version` at the start. */
  advance(known: number, change: DataChange): void {
    if (this.version === known && known === change.before) this.version = change.after;
  }

  /** After this mount changed the file somewhere other than where the kernel thinks. */
  loseTrack(): void {
    this.version = UNKNOWN_VERSION;
  }
}

/**
 * Keeps the kernel from holding attributes together with pages that are older. Its own test, equal size and mtime,
 * proves nothing; and it takes a new size before it drops old pages, which would show a concurrent reader zeros.
 */
export class Pages {
  private readonly open = new Map<number, OpenFile>();
  private readonly closed = new LRUCache<number, number>({ maxSize: MAX_CLOSED_FILES, sizeCalculation: () => 1 });

  constructor(private readonly notifier: Notifier) {}

  of(ino: number): OpenFile | undefined {
    return this.open.get(ino);
  }

  /** The open must let the kernel keep its pages only if `hasPages` is true once `catchUp` is done. */
  opened({ ino, dataVersion }: Attributes, forWriting: boolean): OpenFile {
    let file = this.open.get(ino);
    if (!file) {
      this.open.set(ino, (file = new OpenFile(ino, dataVersion)));
      file.hasPages = this.closed.get(ino) === dataVersion;
    }
    file.handles++;
    if (forWriting) file.writers++;
    return file;
  }

  released(ino: number, forWriting: boolean): void {
    const file = this.open.get(ino);
    if (!file) return;
    if (forWriting) file.writers--;
    if (--file.handles > 0) return;
    this.open.delete(ino);
    if (file.hasPages && !file.dropping) this.closed.set(ino, file.version);
    else this.closed.delete(ino);
  }

  /**
   * To be called before the kernel is shown attributes, which must wait for the promise if there is one. The pages of a
   * file that is not open cannot be read, so they are left for the next open to judge.
   */
  catchUp(attributes: Attributes): Promise<void> | undefined {
    const file = this.open.get(attributes.ino);
    if (!file) return undefined;
    file.isUnchecked = false;
    file.isPrivileged = (attributes.mode & SETUID_OR_SETGID) !== 0;
    if (file.version !== attributes.dataVersion) {
      file.version = attributes.dataVersion;
      if (file.hasPages) this.drop(file);
    }
    return file.dropping;
  }

  /** Mappings never ask for attributes, so their pages go as soon as the lease does. */
  leaseEnded(file: OpenFile): Promise<void> | undefined {
    file.isUnchecked = true;
    if (file.hasPages) this.drop(file);
    return file.dropping;
  }

  private drop(file: OpenFile): void {
    file.hasPages = false;
    const dropping = Promise.all([file.dropping, this.notifier.dropPages(file.ino)]).then(() => {
      if (file.dropping === dropping) file.dropping = undefined;
    });
    file.dropping = dropping;
  }
}
