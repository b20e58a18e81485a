// Keeps the kernel from holding a file's attributes together with pages that are older.
//
// Left to itself, the kernel drops pages when an answer changes the size or mtime. That is not enough: equal ones prove
// nothing; it takes the new size first, which shows a concurrent reader zeros; and it discards an answer if anything
// else touched the inode meanwhile, which shows the asking reader a stale end of file. Our own dropping of the pages is
// such a touch, so after it the size has to be raised by storing the file's last byte.
import { LRUCache } from 'lru-cache';
import type { Attributes, DataChange, FileSystem, Handle, Time } from '../../file-system.js';
import { APPLY_MS, type Callers } from './callers.js';
import type { Notifier } from './notifier.js';
import type { Request } from './request.js';

/** Closed files whose pages are remembered. One that is forgotten has its pages dropped when it is next opened. */
const MAX_CLOSED_FILES = 100_000;
const UNKNOWN_VERSION = -1;
const SETUID_OR_SETGID = 0o6000;
const NO_WAIT = Promise.resolve();

/** A regular file that is open on this mount. */
export class OpenFile {
  readonly ino: number;
  /** Once `catchingUp` is over, every page that the kernel has or is reading is at least as new as this. */
  version: number;
  catchingUp: Promise<void> | undefined;
  /** Whether the kernel may have been given pages since the last drop began. */
  hasPages = false;
  handles = 0;
  writers = 0;
  /** Those whose reads go through the pages, and so trust the kernel's idea of the size. */
  readonly cachedHandles: Handle[] = [];
  /** The kernel has not asked for attributes since a lease ended. A read() would have, so a READ is a page fault. */
  isUnchecked = false;
  /** The kernel will discard the answers to requests up to this one, since a notification came after them. */
  discardsUpTo = 0;
  private thread = -1;
  private threadAt = -Infinity;
  private otherThreadAt = -Infinity;

  /** `shown` is what the kernel was last told. */
  constructor(public shown: Attributes) {
    this.ino = shown.ino;
    this.version = shown.dataVersion;
  }

  /** Whether the mode has a bit that a write may clear. */
  get isPrivileged(): boolean {
    return (this.shown.mode & SETUID_OR_SETGID) !== 0;
  }

  usedBy(request: Request, now: number): void {
    if (request.thread !== this.thread || request.thread === 0) this.otherThreadAt = this.threadAt;
    this.thread = request.thread;
    this.threadAt = now;
  }

  /** Whether nothing can come between the latest request and its answer. */
  isQuiet(request: Request, now: number): boolean {
    return now - this.otherThreadAt > APPLY_MS && request.unique > this.discardsUpTo && !this.catchingUp;
  }

  /** After this mount changed the file, with the kernel keeping its pages in step. `known` is `version` at the start. */
  advance(known: number, change: DataChange): void {
    if (this.version === known && known === change.before) this.version = change.after;
  }

  /** After this mount changed the file somewhere other than where the kernel thinks. */
  loseTrack(): void {
    this.version = UNKNOWN_VERSION;
  }
}

export class Pages {
  private readonly open = new Map<number, OpenFile>();
  private readonly closed = new LRUCache<number, number>({ maxSize: MAX_CLOSED_FILES, sizeCalculation: () => 1 });

  constructor(
    private readonly fs: Pick<FileSystem, 'read'>,
    private readonly notifier: Notifier,
    private readonly callers: Callers,
  ) {}

  of(ino: number): OpenFile | undefined {
    return this.open.get(ino);
  }

  /** Returns whether the kernel may keep its pages. Those of a file that is not open cannot be read, so wait for this. */
  opened(attributes: Attributes, handle: Handle, forWriting: boolean, isDirect: boolean): boolean {
    const { ino, dataVersion } = attributes;
    let file = this.open.get(ino);
    if (!file) {
      this.open.set(ino, (file = new OpenFile(attributes)));
      file.hasPages = this.closed.get(ino) === dataVersion;
    }
    file.handles++;
    if (forWriting) file.writers++;
    if (!isDirect) file.cachedHandles.push(handle);
    return file.hasPages && file.version === dataVersion && !file.catchingUp;
  }

  /**
   * Gives the kernel a small file's pages as it is opened, which spares a READ. Only for the first handle: with another,
   * a request that waits for us could hold one of the pages. Returns whether the kernel now has the current ones.
   */
  fill({ ino, cacheMs }: Attributes, content: () => Buffer[] | undefined): boolean {
    const file = this.open.get(ino);
    const parts = file?.handles === 1 && cacheMs > 0 ? content() : undefined;
    if (!file || !parts || !this.notifier.storePages(ino, parts)) return false;
    file.hasPages = true;
    return true;
  }

  released(ino: number, handle: Handle, forWriting: boolean): void {
    const file = this.open.get(ino);
    if (!file) return;
    if (forWriting) file.writers--;
    const index = file.cachedHandles.lastIndexOf(handle);
    if (index >= 0) file.cachedHandles.splice(index, 1);
    if (--file.handles > 0) return;
    this.open.delete(ino);
    if (file.hasPages && !file.catchingUp) this.closed.set(ino, file.version);
    else this.closed.delete(ino);
  }

  /** To be called before attributes are shown. If it returns a promise they must wait for it, and get no time-out. */
  show(request: Request, attributes: Attributes): Promise<void> | undefined {
    const file = this.open.get(attributes.ino);
    if (!file) return undefined;
    const now = performance.now();
    const { shown } = file;
    file.shown = attributes;
    file.isUnchecked = false;
    file.usedBy(request, now);
    if (file.version === attributes.dataVersion) return file.catchingUp;

    const isQuiet = file.isQuiet(request, now);
    if (file.hasPages && isQuiet && attributes.size !== shown.size && !isSameTime(attributes.mtime, shown.mtime)) {
      // The kernel will take this answer, even a smaller size, and drop the pages itself. The next one makes sure.
      return NO_WAIT;
    }
    const mayMissGrowth = !isQuiet && file.cachedHandles.length > 0 && attributes.size > shown.size;
    if (file.hasPages || mayMissGrowth) this.catchUp(file, attributes);
    else file.version = attributes.dataVersion;
    return file.catchingUp;
  }

  /** In place of `show` for a truncation, during which no dirty page can be written back, and so none dropped. */
  truncated(attributes: Attributes): void {
    const file = this.open.get(attributes.ino);
    if (!file) return;
    file.shown = attributes;
    file.version = file.hasPages ? UNKNOWN_VERSION : attributes.dataVersion;
  }

  /** For mappings, which never ask for attributes. */
  refresh(file: OpenFile, attributes: Attributes): Promise<void> | undefined {
    file.isUnchecked = false;
    if (file.version !== attributes.dataVersion) this.catchUp(file, attributes);
    return file.catchingUp;
  }

  /** Likewise: their pages go as soon as the lease does. */
  leaseEnded(file: OpenFile): Promise<void> | undefined {
    file.isUnchecked = true;
    file.discardsUpTo = this.callers.latestUnique;
    if (file.hasPages) this.enqueue(file, () => this.drop(file));
    return file.catchingUp;
  }

  private catchUp(file: OpenFile, { dataVersion, size }: Attributes): void {
    file.version = dataVersion;
    this.enqueue(file, async () => {
      await this.callers.applied(file.ino);
      await this.drop(file);
      const handle = file.cachedHandles[0];
      if (size === 0 || handle === undefined) return;
      // If this fails, so will the reads that it is for.
      const last = await this.fs.read(handle, size - 1, 1).catch(() => undefined);
      const byte = last?.parts.find((part) => part.length > 0)?.[0];
      if (byte !== undefined) await this.notifier.raiseSize(file.ino, size, byte);
    });
  }

  private drop(file: OpenFile): Promise<void> {
    file.hasPages = false;
    return this.notifier.dropPages(file.ino);
  }

  private enqueue(file: OpenFile, step: () => Promise<void>): void {
    const done = (file.catchingUp ?? NO_WAIT).then(step).then(() => {
      file.discardsUpTo = this.callers.latestUnique;
      if (file.catchingUp === done) file.catchingUp = undefined;
    });
    file.catchingUp = done;
  }
}

function isSameTime(a: Time, b: Time): boolean {
  return a.seconds === b.seconds && a.nanos === b.nanos;
}
