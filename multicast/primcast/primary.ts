import type { Ack, Forward, Members } from '../../proto/generated/primcast.js';
import { deferred, every, UserError, type Deferred, type Timer } from '../../runtime/index.js';
import type { Context } from './context.js';
import type { Deliverer } from './delivery.js';
import { Feed, type Bulletin } from './feed.js';
import { checkCrossing, checkLocal, checkTimestamp, wellFormed } from './limits.js';
import { Proposer } from './proposer.js';
import { everyoneIn, quorumOf, reachedByQuorum } from './quorum.js';
import { Thrift } from './thrift.js';

/** News that only speeds up a follower waits this long for an append to ride on. */
const LINGER_MS = 2;
/** The same for unhurried messages, and news of them. */
const UNHURRIED_MS = 25;
const BEATS_PER_SUSPICION = 3;
/** The primary resigns after this many heartbeats without word from a quorum. */
const BEATS_WITHOUT_QUORUM = 9;

/** One tenure as primary: replicates the log, and learns what a quorum holds. */
export class Primary {
  readonly kind = 'primary';
  readonly epoch: number;
  readonly proposer: Proposer;
  /** The first batch of the tenure. Committing it commits all that came before. */
  readonly opening: number;
  /** Every member holds the log up to here. */
  everywhere = 0;
  /** While set, it takes no new messages and looks for a successor. */
  leaving: { asked: Map<string, number> } | undefined;
  private readonly feeds = new Map<string, Feed>();
  /** How many submissions each incarnation has forwarded. */
  private readonly forwarded = new Map<number, number>();
  /** Above the attempts of every feed that has ended, since its member may be added again. */
  private firstAttempt = 1;
  private round = 1;
  private roundIsSent = false;
  private generation = 0;
  private confirmations: { round: number; result: Deferred<boolean> }[] = [];
  private change: { index: number; done: Deferred<void> } | undefined;
  private bumpTo = 0;
  private beats = 0;
  private quorumBeat = 0;
  private quorumRound = 0;
  private readonly heartbeat: Timer;
  private readonly thrift: Thrift;
  private linger: { timer: Timer; delayMs: number } | undefined;

  constructor(
    private readonly context: Context,
    private readonly deliverer: Deliverer,
    private readonly resign: (why: string) => void,
  ) {
    const { standing, log, runtime, suspectAfterMs } = context;
    this.epoch = standing.epoch;
    this.proposer = new Proposer(context, this.epoch);
    this.thrift = new Thrift(context, () => this.proposer.hurriedUntil);
    this.setMembers(log.members);
    this.opening = log.last;
    this.heartbeat = every(runtime.clock, suspectAfterMs / BEATS_PER_SUSPICION, () => this.beat());
  }

  get established(): boolean {
    return this.context.log.commit >= this.opening;
  }

  /** How much of this epoch's log is on this member's disk. */
  get acknowledged(): number {
    return this.context.log.durable;
  }

  /** Who can give a checkpoint that reaches the base of this log. */
  get donor(): string | undefined {
    if (!this.deliverer.needsCheckpoint) return this.context.node;
    const { index } = this.context.log.base;
    return [...this.feeds.values()].find((feed) => this.isAlive(feed) && (feed.delivered ?? -1) >= index)?.node;
  }

  /** No present or future primary can still add a proposal at or below this. */
  settledClock(): number {
    const { standing, tuning } = this.context;
    if (!this.established) return 0;
    if (tuning.unsafeWithout === 'quorum-clock') return this.proposer.sealedClock;
    return Math.min(
      this.proposer.sealedClock,
      this.quorum(standing.durableClock, (feed) => feed.clock),
    );
  }

  /** The group is to hear that this member's clock has reached `timestamp`. */
  bump(timestamp: number): void {
    this.bumpTo = Math.max(this.bumpTo, timestamp);
  }

  acked(node: string, ack: Ack): void {
    const feed = this.feeds.get(node);
    if (!feed) return;
    const { last } = this.context.log;
    wellFormed(ack.durable <= last && (ack.resendAfter ?? 0) <= last, 'an ACK is ahead of the log');
    wellFormed(ack.round <= this.round, 'an ACK is for a round to come');
    checkTimestamp(ack.clock);
    if (feed.isCurrent(ack)) {
      if (ack.newcomer === undefined) feed.newcomer = undefined;
      else if (ack.newcomer !== feed.newcomer?.incarnation) this.welcome(feed, ack.newcomer);
      if (ack.generation === this.generation) feed.clock = Math.max(feed.clock, ack.clock);
    }
    feed.acknowledged(ack);
    this.thrift.acknowledged(feed);
  }

  forward(node: string, { incarnation, first, submissions }: Forward): void {
    const feed = this.feeds.get(node);
    for (const submission of submissions) {
      if (submission.kind === 'local') checkLocal(submission);
      else checkCrossing(submission, this.context.group);
    }
    const count = this.forwarded.get(incarnation) ?? 0;
    if (!feed || this.leaving || this.proposer.overloaded || first > count) return;
    for (const submission of submissions.slice(count - first)) this.proposer.submit(submission, true);
    feed.receipt = { incarnation, count: Math.max(count, first + submissions.length) };
    feed.due = true;
    this.forwarded.set(incarnation, feed.receipt.count);
  }

  greeted(node: string): void {
    const feed = this.feeds.get(node);
    if (feed) feed.due = true;
  }

  disconnected(node: string): void {
    this.feeds.get(node)?.disconnected();
  }

  confirm(): Promise<boolean> {
    const round = this.newRound();
    if (this.confirmations.at(-1)?.round !== round) this.confirmations.push({ round, result: deferred() });
    return (this.confirmations.at(-1) as { result: Deferred<boolean> }).result.promise;
  }

  /** What stands in the way of a new membership for now. Throws if waiting cannot help. */
  obstacleTo(members: Members): string | undefined {
    const { log, node } = this.context;
    const added = members.voters.filter((voter) => !log.members.voters.includes(voter));
    const removed = log.members.voters.filter((voter) => !members.voters.includes(voter));
    if (added.length + removed.length > 1) throw new UserError('a group changes by one voter at a time');
    const isReady = (voter: string): boolean => {
      const feed = this.feeds.get(voter);
      return voter === node || (feed !== undefined && feed.voting && this.isAlive(feed));
    };
    for (const voter of added) {
      if (!log.members.learners.includes(voter)) throw new UserError(`${voter} must be a learner before it can vote`);
      if (!isReady(voter) || this.feeds.get(voter)?.delivered === undefined) return `${voter} has not caught up`;
    }
    if (log.membership.index > log.commit) return 'another change of membership is still under way';
    if (members.voters.filter(isReady).length < quorumOf(members)) return 'too few of the new voters are up';
    return undefined;
  }

  reconfigure(members: Members): Promise<void> {
    this.setMembers(members);
    this.change = { index: this.context.log.last, done: deferred() };
    return this.change.done.promise;
  }

  /** Whether some other voter could take over and serve. */
  hasSuccessor(): boolean {
    return this.successors().length > 0;
  }

  /** Draws the conclusions from what has been acknowledged. */
  advance(): void {
    const { log } = this.context;
    const held = this.quorum(log.durable, (feed) => feed.match);
    if (held >= this.opening) log.commitUpTo(held);
    if (this.change && this.change.index <= log.commit) {
      this.change.done.resolve();
      this.change = undefined;
    }
    if (this.confirmations.length > 0 && this.established) {
      const confirmed = this.confirmedRound();
      while ((this.confirmations[0]?.round ?? Infinity) <= confirmed) this.confirmations.shift()?.result.resolve(true);
    }
    this.everywhere = log.commit;
    for (const feed of this.feeds.values()) {
      this.everywhere = Math.min(this.everywhere, feed.match);
      if (feed.newcomer && !feed.newcomer.admission) this.admit(feed, feed.newcomer);
    }
  }

  flush(): void {
    const { log } = this.context;
    const { thrift } = this;
    this.proposer.seal();
    const bulletin = this.bulletin();
    let lingerMs = Infinity;
    for (const feed of this.feeds.values()) {
      const { told } = feed;
      // A follower that makes a quorum with the primary learns of a commit from the primary's ACK alone.
      const selfSufficient = quorumOf(log.members) <= 2 && log.members.voters.includes(feed.node);
      const isAtEase = thrift.isAtEase(feed);
      const awaited =
        (told.durable < log.durable && told.durable < bulletin.echoUntil) ||
        (told.commit < log.commit && !selfSufficient && !isAtEase && log.commit > bulletin.echoUntil);
      const bump = told.clock < this.bumpTo || told.durableClock < Math.min(this.bumpTo, bulletin.durableClock);
      if (feed.isConnected && (bump || awaited)) feed.due = true;
      const isHeld = !this.leaving && thrift.mayHoldBack(feed);
      if (!isHeld) feed.send(bulletin);
      if (this.lacksNews(feed)) lingerMs = Math.min(lingerMs, isAtEase ? UNHURRIED_MS : LINGER_MS);
    }
    this.lingerFor(lingerMs);
    this.roundIsSent = true;
    if (this.leaving) this.askSuccessor(this.leaving.asked);
  }

  end(): void {
    this.heartbeat.cancel();
    this.lingerFor(Infinity);
    for (const { result } of this.confirmations) result.resolve(false);
    this.change?.done.reject(new UserError('the primary changed, and the new membership may or may not hold'));
  }

  private bulletin(): Bulletin {
    const { log, standing } = this.context;
    return {
      epoch: this.epoch,
      commit: log.commit,
      durable: log.durable,
      durableClock: standing.durableClock,
      clock: standing.clock,
      round: this.round,
      generation: this.generation,
      echoUntil: this.proposer.echoUntil,
      everywhere: this.everywhere,
      donor: this.deliverer.needsCheckpoint ? (this.donor ?? '') : undefined,
    };
  }

  private lacksNews(feed: Feed): boolean {
    const { log } = this.context;
    const { commit, durable } = feed.told;
    const isBehind = commit < log.commit || (durable < log.durable && commit < log.durable);
    return feed.isConnected && (isBehind || (feed.sentUpTo < log.last && this.thrift.mayHoldBack(feed)));
  }

  /** A timer that is running is only ever shortened, or stopped by Infinity. */
  private lingerFor(delayMs: number): void {
    if (this.linger && this.linger.delayMs <= delayMs && delayMs < Infinity) return;
    this.linger?.timer.cancel();
    const { clock } = this.context.runtime;
    this.linger = delayMs < Infinity ? { timer: clock.after(delayMs, () => this.lingered()), delayMs } : undefined;
  }

  private lingered(): void {
    this.linger = undefined;
    for (const feed of this.feeds.values()) if (this.lacksNews(feed)) feed.due = true;
    this.context.wake();
  }

  /** Silence is counted in heartbeats and not in time, so a pause of this process is not held against the others. */
  private beat(): void {
    const { log, runtime } = this.context;
    const confirmed = this.confirmedRound(log.members.voters.length === 2);
    const congested = [...this.feeds.values()].filter((feed) => feed.isCongested);
    for (const feed of congested) feed.pulse(this.epoch);
    // Rounds queue behind batches, so then any answer will do.
    const isHeard = congested.length > 0 && this.quorum(1, (feed) => Number(this.isAlive(feed))) > 0;
    if (confirmed > this.quorumRound || isHeard) this.quorumBeat = this.beats;
    this.quorumRound = confirmed;
    if (++this.beats - this.quorumBeat > BEATS_WITHOUT_QUORUM) return this.resign('no quorum answers');
    // Only every other heartbeat asks for an answer.
    if (this.beats % 2 === 0) this.newRound();
    for (const feed of this.feeds.values()) {
      feed.due = true;
      if ((feed.leavesAtMs ?? Infinity) >= runtime.clock.monotonicMs()) continue;
      this.feeds.delete(feed.node);
      this.firstAttempt = Math.max(this.firstAttempt, feed.attempt + 1);
    }
    this.context.wake();
  }

  /** A round that starts no earlier than now. */
  private newRound(): number {
    if (this.roundIsSent) this.round++;
    this.roundIsSent = false;
    for (const feed of this.feeds.values()) feed.due = true;
    this.context.wake();
    return this.round;
  }

  private confirmedRound(withNewcomers = false): number {
    return this.quorum(this.round, (feed) => feed.round, withNewcomers);
  }

  private quorum(own: number, valueOf: (feed: Feed) => number, withNewcomers = false): number {
    return reachedByQuorum(this.context.log.members, (voter) => {
      const feed = this.feeds.get(voter);
      if (!feed) return voter === this.context.node ? own : 0;
      return feed.voting || withNewcomers ? valueOf(feed) : 0;
    });
  }

  /** What its last incarnation announced of its clock is void from here on. */
  private welcome(feed: Feed, incarnation: number): void {
    this.generation++;
    for (const other of this.feeds.values()) other.clock = 0;
    feed.newcomer = { incarnation, round: this.newRound() };
  }

  /**
   * A voter that lost its disk may have voted for any other voter, so all of them must be seen in this epoch since.
   * Then this log and this clock cover whatever it had promised.
   */
  private admit(feed: Feed, newcomer: NonNullable<Feed['newcomer']>): void {
    const { log, standing, node } = this.context;
    const { voters } = log.members;
    if (voters.includes(feed.node)) {
      const others = voters.filter((voter) => voter !== node).map((voter) => this.feeds.get(voter));
      if (others.some((other) => (other?.round ?? 0) < newcomer.round)) return;
      if (others.filter((other) => !other?.voting).length >= quorumOf(log.members)) return;
    } else if (log.membership.index > log.commit || this.confirmedRound() < newcomer.round) return;
    this.proposer.seal();
    newcomer.admission = { incarnation: newcomer.incarnation, index: log.last, clock: standing.clock };
    feed.due = true;
  }

  private setMembers(members: Members): void {
    const { node, runtime, suspectAfterMs } = this.context;
    const everyone = everyoneIn(members);
    for (const member of everyone) {
      if (member === node || this.feeds.has(member)) continue;
      this.feeds.set(member, new Feed(this.context, member, this.firstAttempt));
    }
    for (const feed of this.feeds.values()) {
      if (everyone.includes(feed.node)) feed.leavesAtMs = undefined;
      else feed.leavesAtMs ??= runtime.clock.monotonicMs() + 5 * suspectAfterMs;
    }
    this.proposer.record({ kind: 'members', ...members });
    this.proposer.seal();
  }

  private isAlive(feed: Feed): boolean {
    const { runtime, suspectAfterMs } = this.context;
    return feed.isConnected && runtime.clock.monotonicMs() - feed.heardMs < 1.5 * suspectAfterMs;
  }

  private successors(): Feed[] {
    return this.context.log.members.voters
      .flatMap((voter) => this.feeds.get(voter) ?? [])
      .filter((feed) => feed.voting && !feed.retired && feed.delivered !== undefined && this.isAlive(feed));
  }

  /** One that holds the whole log wins at once. One that does not respond is passed over. */
  private askSuccessor(asked: Map<string, number>): void {
    const { log, links, group, runtime, suspectAfterMs } = this.context;
    const nowMs = runtime.clock.monotonicMs();
    if (log.commit < log.last || [...asked.values()].some((atMs) => nowMs - atMs < suspectAfterMs / 2)) return;
    const ready = this.successors().filter((feed) => feed.match === log.last);
    const successor = ready.find((feed) => !asked.has(feed.node)) ?? ready[0];
    if (!successor) return;
    asked.set(successor.node, nowMs);
    links.send({ group, node: successor.node }, { kind: 'takeOver', epoch: this.epoch });
  }
}
