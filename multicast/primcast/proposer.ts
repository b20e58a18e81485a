import { Batch, type Crossing, type Entry, type Submission } from '../../proto/generated/primcast.js';
import type { Context } from './context.js';
import { BATCH_ENTRIES, MAX_BACKLOG_BYTES, PACKET_BYTES, wallTimestamp, weightOf } from './limits.js';

/** Gives timestamps to messages in one tenure, and gathers them into batches. */
export class Proposer {
  /** The last batch that must be acknowledged to every member to be delivered in three steps. */
  echoUntil = 0;
  /** The last batch that holds anything but unhurried messages. */
  hurriedUntil = 0;
  private entries: Entry[] = [];
  private bytes = 0;
  private clockBeforeEntries = 0;
  private readonly unsealed = new Set<string>();
  /** Crossings from this group that came by way of another, and whose own forward may still arrive. */
  private readonly overtaken = new Set<string>();

  constructor(
    private readonly context: Context,
    private readonly epoch: number,
  ) {}

  /** Every proposal at or below this is in the log. */
  get sealedClock(): number {
    return this.entries.length > 0 ? this.clockBeforeEntries : this.context.standing.clock;
  }

  get overloaded(): boolean {
    const { log } = this.context;
    return log.bytesBetween(Math.min(log.commit, log.durable), log.last) > MAX_BACKLOG_BYTES;
  }

  knows(id: string): boolean {
    return this.unsealed.has(id) || this.context.log.crossings.get(id) !== undefined;
  }

  /** A message from a member of this group, which submits it once. */
  submit(submission: Submission, forwarded: boolean, unhurried = false): void {
    if (submission.kind === 'crossing') {
      if (!this.overtaken.delete(submission.id)) this.propose(submission);
      return;
    }
    const { keys, payload, notBefore } = submission;
    if (forwarded) this.echoUntil = this.context.log.last + 1;
    this.open();
    const timestamp = this.tick(notBefore);
    this.push({ kind: 'local', keys, payload, notBefore, timestamp }, weightOf(submission), unhurried);
  }

  /** A message by way of another group. The caller has made sure that this group has not forgotten it. */
  adopt(crossing: Crossing): void {
    if (this.knows(crossing.id)) return;
    if (crossing.home === this.context.group && crossing.homeEpoch === this.epoch) this.overtaken.add(crossing.id);
    this.propose(crossing);
  }

  record(entry: Entry): void {
    this.open();
    this.push(entry, 0);
  }

  seal(): void {
    if (this.entries.length === 0) return;
    const batch = { epoch: this.epoch, timestamp: this.context.standing.clock, entries: this.entries };
    this.context.log.append(batch, Batch.encode(batch));
    this.entries = [];
    this.bytes = 0;
    if (this.unsealed.size > 0) this.unsealed.clear();
  }

  private propose(crossing: Crossing): void {
    if (this.knows(crossing.id)) return;
    this.unsealed.add(crossing.id);
    this.echoUntil = this.context.log.last + 1;
    this.open();
    this.push({ kind: 'proposal', crossing, timestamp: this.tick(crossing.notBefore) }, weightOf(crossing));
  }

  private tick(notBefore = 0): number {
    const { standing, tuning, runtime } = this.context;
    const wall = tuning.hybridClock ? wallTimestamp(runtime.clock) : 0;
    standing.lift(Math.max(standing.clock + 1, notBefore + 1, wall));
    return standing.clock;
  }

  private open(): void {
    if (this.entries.length > 0) return;
    this.clockBeforeEntries = this.context.standing.clock;
    this.context.wake();
  }

  private push(entry: Entry, bytes: number, unhurried = false): void {
    if (!unhurried) this.hurriedUntil = this.context.log.last + 1;
    this.entries.push(entry);
    this.bytes += bytes;
    if (this.entries.length === BATCH_ENTRIES || this.bytes >= PACKET_BYTES) this.seal();
  }
}
