import type { Context } from './context.js';
import type { Feed } from './feed.js';

/** A member with this much waiting for it is sent it at once: gathering more would save nothing. */
const MAX_HELD_BYTES = 256 << 10;

/**
 * Whom a primary may keep waiting. While only it awaits the messages, one follower of a group of three makes the
 * quorum, and the other members get several batches in one append and one sync. Should that follower fall behind, the
 * other answers first and takes its place.
 */
export class Thrift {
  private fastest: Feed | undefined;
  private furthest = 0;

  constructor(
    private readonly context: Context,
    private readonly hurriedUntil: () => number,
  ) {}

  acknowledged(feed: Feed): void {
    if (feed.match <= this.furthest || !this.counts(feed)) return;
    this.furthest = feed.match;
    this.fastest = feed;
  }

  /** Whether the member knows that all which it is in a hurry for is committed. */
  isAtEase({ told }: Feed): boolean {
    return told.commit >= this.hurriedUntil();
  }

  mayHoldBack(feed: Feed): boolean {
    const { log } = this.context;
    const { fastest } = this;
    if (!fastest || feed === fastest || feed.due || !this.isAtEase(feed)) return false;
    const isSpare = log.members.voters.length === 3 && this.counts(fastest);
    return isSpare && log.bytesBetween(feed.sentUpTo, log.last) < MAX_HELD_BYTES;
  }

  private counts(feed: Feed): boolean {
    return feed.isConnected && feed.voting && this.context.log.members.voters.includes(feed.node);
  }
}
