import type { Stamp, Stamps } from '../../proto/generated/primcast.js';
import type { Context } from './context.js';
import { NEVER, type CrossingRecord } from './crossings.js';
import { batchOf, checkTimestamp, wellFormed } from './limits.js';
import type { Address } from './links.js';
import { everyoneIn, quorumOf } from './quorum.js';

/** The oldest tallies make room beyond this. What they held is asked for again, or read from the log. */
const MAX_TALLIES = 16_384;
const STAMPS_PER_PACKET = 4096;

/** The ACKs of other groups for one crossing. */
interface Tally {
  readonly decided: Map<string, number>;
  /** Who has acknowledged, for each group, epoch and membership. */
  readonly ballots: Map<string, Set<string>>;
}

export interface ExchangeEvents {
  clockLifted(timestamp: number): void;
  /** Its floor has risen, or its timestamp is final. */
  learned(record: CrossingRecord): void;
}

/** The exchange of timestamps among all the members of a crossing's destinations, which is what saves a step. */
export class Exchange {
  private readonly tallies = new Map<string, Tally>();
  private unstamped = new Set<CrossingRecord>();

  constructor(
    private readonly context: Context,
    private readonly events: ExchangeEvents,
  ) {}

  /** ACKs of different epochs do not add up, so each epoch gives its own. */
  epochChanged(): void {
    this.unstamped = new Set(this.context.log.crossings.unsettled);
  }

  hasDecided(id: string, group: string): boolean {
    return this.tallies.get(id)?.decided.has(group) ?? false;
  }

  stamped(from: Address, { epoch, membership, quorum, stamps }: Stamps): void {
    const { log, standing } = this.context;
    wellFormed(quorum > 0, 'a quorum of none');
    for (const { timestamp } of stamps) checkTimestamp(timestamp);
    const ballot = `${epoch} ${membership} ${from.group}`;
    for (const { id, timestamp, decided } of stamps) {
      const record = log.crossings.get(id);
      if (record?.complete) continue;
      if (timestamp > (record?.timestamp ?? 0)) {
        standing.lift(timestamp);
        standing.reserve();
        this.events.clockLifted(timestamp);
      }
      const tally = this.tallyOf(id);
      if (tally.decided.has(from.group)) continue;
      const voters = tally.ballots.get(ballot) ?? new Set();
      tally.ballots.set(ballot, voters.add(from.node));
      if (!decided && voters.size < quorum) continue;
      tally.decided.set(from.group, timestamp);
      if (record) this.conclude(record);
    }
  }

  /** Takes note of what the log has gained. */
  absorb(): void {
    const { log, standing } = this.context;
    const { changed } = log.crossings;
    if (changed.size === 0) return;
    for (const record of changed) {
      if (record.stampedEpoch !== standing.epoch) this.unstamped.add(record);
      if (record.finalIndex === NEVER) standing.reserve();
      this.conclude(record);
    }
    changed.clear();
  }

  /** Acknowledges to the other destinations the proposals that are on disk, which is up to `acknowledged`. */
  flush(acknowledged: number): void {
    const { log, standing, links, groups, group, node } = this.context;
    if (this.unstamped.size === 0 || log.epochAt(acknowledged) !== standing.epoch) return;
    const { index: membership, members } = log.membershipAt(acknowledged);
    const counts = standing.voting && members.voters.includes(node);
    const outgoing = new Map<string, Stamp[]>();
    for (const record of this.unstamped) {
      const { crossing, position, timestamp } = record;
      const stands = log.crossings.at(position) === record;
      if (stands && batchOf(position) > acknowledged) continue;
      this.unstamped.delete(record);
      if (!stands || !counts || record.settledIndex !== NEVER) continue;
      record.stampedEpoch = standing.epoch;
      const stamp = { id: crossing.id, timestamp, decided: batchOf(position) <= log.commit };
      for (const destination of crossing.destinations) {
        if (destination === group) continue;
        if (!outgoing.has(destination)) outgoing.set(destination, []);
        outgoing.get(destination)?.push(stamp);
      }
    }
    for (const [destination, all] of outgoing) {
      const known = groups.get(destination);
      while (known && all.length > 0) {
        const stamps = all.splice(0, STAMPS_PER_PACKET);
        const packet = { epoch: standing.epoch, membership, quorum: quorumOf(members), stamps };
        links.broadcast(destination, everyoneIn(known), { kind: 'stamps', ...packet });
      }
    }
  }

  private conclude(record: CrossingRecord): void {
    const { id, destinations } = record.crossing;
    const decided = this.tallies.get(id)?.decided;
    if (decided && !record.complete) {
      const others = destinations.filter((destination) => destination !== this.context.group);
      for (const other of others) record.floor = Math.max(record.floor, decided.get(other) ?? 0);
      record.complete = others.every((other) => decided.has(other));
    }
    if (record.complete) this.tallies.delete(id);
    this.events.learned(record);
  }

  private tallyOf(id: string): Tally {
    let tally = this.tallies.get(id);
    if (tally) return tally;
    if (this.tallies.size >= MAX_TALLIES) this.tallies.delete(this.tallies.keys().next().value as string);
    this.tallies.set(id, (tally = { decided: new Map(), ballots: new Map() }));
    return tally;
  }
}
