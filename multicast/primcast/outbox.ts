import type { Append, Crossing, Submission } from '../../proto/generated/primcast.js';
import type { Context } from './context.js';
import { PACKET_BYTES, wallTimestamp, weightOf, WINDOW_BYTES } from './limits.js';
import type { Proposer } from './proposer.js';

/**
 * This member's messages on their way to its primary. Within an epoch they are repeated until they arrive. A new
 * primary cannot tell what the old one had proposed, so what has left once is never given to another.
 */
export class Outbox {
  bytes = 0;
  private queue: Submission[] = [];
  /** The number of the first in the queue. */
  private first = 0;
  /** How many of the queue have left at some time, and how many on the present connection. */
  private released = 0;
  private sent = 0;
  private sentBytes = 0;
  private attempt = 0;
  private progressMs = 0;

  constructor(private readonly context: Context) {}

  get length(): number {
    return this.queue.length;
  }

  add(submission: Submission): void {
    this.queue.push(submission);
    this.bytes += weightOf(submission);
    this.context.wake();
  }

  epochChanged(): void {
    this.drop(this.released);
    this.first = this.attempt = 0;
  }

  heard({ receipt, attempt }: Append): void {
    const { incarnation, runtime, suspectAfterMs } = this.context;
    if (this.released === 0) return void (this.attempt = attempt);
    const nowMs = runtime.clock.monotonicMs();
    if (receipt?.incarnation === incarnation && receipt.count > this.first) {
      this.drop(Math.min(receipt.count - this.first, this.released));
      this.progressMs = nowMs;
    }
    if (attempt !== this.attempt || nowMs - this.progressMs > suspectAfterMs) this.sent = this.sentBytes = 0;
    this.attempt = attempt;
  }

  /** On the primary itself. */
  submit(submission: Submission, proposer: Proposer, unhurried = false): void {
    if (submission.kind === 'crossing') this.start(submission);
    proposer.submit(submission, false, unhurried);
  }

  drainInto(proposer: Proposer): void {
    if (this.queue.length === 0) return;
    for (const submission of this.queue) this.submit(submission, proposer);
    this.queue = [];
    this.bytes = 0;
  }

  forwardTo(primary: string): void {
    const { links, group, standing, incarnation, runtime } = this.context;
    while (this.sent < this.queue.length && this.sentBytes < WINDOW_BYTES) {
      if (this.sent === 0) this.progressMs = runtime.clock.monotonicMs();
      const first = this.first + this.sent;
      const submissions: Submission[] = [];
      for (const limit = this.sentBytes + PACKET_BYTES; this.sent < this.queue.length && this.sentBytes < limit;) {
        const submission = this.queue[this.sent++] as Submission;
        if (this.sent > this.released && submission.kind === 'crossing') this.start(submission);
        submissions.push(submission);
        this.sentBytes += weightOf(submission);
      }
      this.released = Math.max(this.released, this.sent);
      links.reply(
        { group, node: primary },
        { kind: 'forward', epoch: standing.epoch, incarnation, first, submissions },
      );
    }
  }

  /** Sent once, and only for speed: a group that misses it gets the message from one that has proposed it. */
  private start(crossing: Crossing): void {
    const { links, group, groups, standing, runtime } = this.context;
    crossing.homeEpoch = standing.epoch;
    crossing.born = Math.max(standing.clock, wallTimestamp(runtime.clock));
    for (const destination of crossing.destinations) {
      if (destination === group) continue;
      links.broadcast(destination, groups.get(destination)?.voters ?? [], { kind: 'start', crossing });
    }
  }

  private drop(count: number): void {
    this.queue.splice(0, count).forEach((submission, place) => {
      const bytes = weightOf(submission);
      this.bytes -= bytes;
      if (place < this.sent) this.sentBytes -= bytes;
    });
    this.first += count;
    this.released -= count;
    this.sent = Math.max(0, this.sent - count);
  }
}
