import { ObstacleError, S_IFDIR } from '../../metadata/index.js';
import type { Facts } from '../../proto/generated/session.js';
import { Signal, sleep, UserError } from '../../runtime/index.js';
import type { Access, Finder, Found } from './finder.js';

const DIRECTORIES_AT_ONCE = 32;
const FIRST_POLL_MS = 25;
const LONGEST_POLL_MS = 400;
/** After this long with nothing finished, the partitions are asked what is in the way. */
const STALL_MS = 2000;

export interface WatchOptions {
  readonly progress?: (done: number, total: number) => void;
  /** How long an obstacle may last before the watch fails. The move itself goes on. */
  readonly giveUpMs: number;
  readonly signal?: { readonly aborted: boolean };
}

/**
 * Walks a tree behind its move. A directory's binding is cleared only after its children have theirs, so the move is
 * complete when the walk, which waits at each bound inode, comes to its end.
 */
export class Watch {
  done = 0;
  private total = 1;
  private readonly directories: Found[] = [];
  private readonly changed = new Signal();
  private walking = 0;
  private failure: unknown;
  private advancedAtMs: number;
  private blockedSinceMs: number | undefined;

  constructor(
    private readonly access: Access,
    private readonly finder: Finder,
    private readonly to: number,
    private readonly options: WatchOptions,
  ) {
    this.advancedAtMs = access.runtime.clock.monotonicMs();
  }

  /** Returns the root as it ended up, or undefined if it was deleted. */
  async run(ino: number, guess: number): Promise<Found | undefined> {
    const [root] = await this.awaitUnbound([ino], guess);
    if (root?.home !== this.to) return root;
    this.directories.push(root);
    while (this.walking > 0 || (this.directories.length > 0 && !this.failure)) {
      const directory = this.walking < DIRECTORIES_AT_ONCE && !this.failure ? this.directories.pop() : undefined;
      if (directory) void this.start(directory);
      else await this.changed.next();
    }
    if (this.failure) throw this.failure;
    return root;
  }

  private async start(directory: Found): Promise<void> {
    this.walking++;
    await this.walk(directory).catch((error: unknown) => (this.failure ??= error));
    this.walking--;
    this.changed.notify();
  }

  private async walk(directory: Found): Promise<void> {
    let page: Facts | undefined;
    let counted = 0;
    for (let listed = 0; !page?.lastPage; listed += page.entries.length) {
      const afterSlot = page?.entries.at(-1)?.slot;
      page = await this.persist(() => this.finder.page(directory, afterSlot));
      const known = Math.max(listed + page.entries.length, page.lastPage ? 0 : (page.inode?.entries ?? 0));
      this.total += known - counted;
      counted = known;
      const arrived = new Set(page.children.filter(({ boundFor }) => boundFor === undefined).map(({ ino }) => ino));
      const subdirectories = new Set(page.entries.filter(({ type }) => type === S_IFDIR).map(({ ino }) => ino));
      const awaited = page.entries.map(({ ino }) => ino).filter((ino) => !arrived.has(ino) || subdirectories.has(ino));
      this.advance(page.entries.length - awaited.length);
      for (const child of await this.awaitUnbound(awaited, this.to)) {
        if (subdirectories.has(child.ino) && child.home === this.to && child.pin === undefined)
          this.directories.push(child);
      }
      this.changed.notify();
    }
  }

  private async awaitUnbound(inos: number[], guess: number): Promise<Found[]> {
    const unbound: Found[] = [];
    for (let left = inos, polls = 0; left.length > 0; polls++) {
      const asked = left;
      const { found, inTransit } = await this.persist(() => this.finder.findAll(asked, guess));
      const bound = found.filter(({ boundFor }) => boundFor === this.to);
      unbound.push(...found.filter(({ boundFor }) => boundFor !== this.to));
      left = [...inTransit, ...bound.map(({ ino }) => ino)];
      this.advance(asked.length - left.length);
      if (left.length === 0) break;
      await this.askForObstacles(new Set(bound.map(({ home }) => home)));
      await this.pause(polls);
    }
    return unbound;
  }

  private advance(count: number): void {
    this.done += count;
    this.options.progress?.(this.done, this.total);
    if (count === 0) return;
    this.advancedAtMs = this.access.runtime.clock.monotonicMs();
    this.blockedSinceMs = undefined;
  }

  /** A large file may take any time, so only a partition's own word counts as an obstacle. */
  private async askForObstacles(homes: Set<number>): Promise<void> {
    if (this.access.runtime.clock.monotonicMs() - this.advancedAtMs < STALL_MS) return;
    for (const home of homes) {
      const { obstacles } = await this.persist(() => this.finder.primaries.call(home, { kind: 'probe' }));
      const obstacle = obstacles.find(({ to }) => to === this.to);
      if (obstacle) this.blocked(obstacle.reason);
    }
  }

  private async persist<T>(work: () => Promise<T>): Promise<T> {
    for (let failures = 0; ; await this.pause(failures++)) {
      try {
        return await work();
      } catch (error) {
        if (!(error instanceof ObstacleError)) throw error;
        this.blocked(error.message);
      }
    }
  }

  private blocked(reason: string): void {
    const nowMs = this.access.runtime.clock.monotonicMs();
    if (nowMs - (this.blockedSinceMs ??= nowMs) < this.options.giveUpMs) return;
    throw new UserError(
      `the move is held up: ${reason}. It goes on by itself when it can; run this again to follow it`,
    );
  }

  private async pause(polls: number): Promise<void> {
    await sleep(this.access.runtime.clock, Math.min(LONGEST_POLL_MS, FIRST_POLL_MS * 2 ** polls));
    if (this.failure) throw this.failure;
    if (this.options.signal?.aborted) throw new UserError('the mount has ended; the move goes on without it');
  }
}
