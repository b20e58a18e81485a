// What the partitions' logs say became of each command. It only proposes answers to questions that a history leaves
// open (did this call that failed with EIO happen? which unsynced calls were lost?). The checkers then test them.
import type { Carrier } from '../client/index.js';
import type { Applied, Replica } from '../metadata/index.js';
import type { Actor, Call, History } from './history.js';
import { Violation } from './violation.js';

type Part = Carrier['parts'][number];

export class Ledger {
  /** The first time that two replicas, or two lives of one, disagreed about the log. */
  fork: Violation | undefined;
  private readonly nonces = new Map<string, number>();
  private readonly lastBatches = new Map<string, number>();
  private readonly outcomes = new Map<string, { tookEffect: boolean; at: number }>();
  /** Outcomes that only followers have reached. Reads go by the primary, so these have yet to take effect. */
  private readonly unshown = new Set<{ partition: number; position: number; outcome: { at: number } }>();
  private readonly owners = new Map<string, number | undefined>();
  private readonly closings = new Map<string, number>();

  constructor(private readonly history: History) {}

  readonly record = (replica: Replica, nonce: number, applied: Applied): void => {
    const { partition } = replica;
    const { position } = replica.state.header;
    for (const early of replica.primary ? this.unshown : []) {
      if (early.partition !== partition || early.position > position) continue;
      early.outcome.at = this.history.moment();
      this.unshown.delete(early);
    }
    const known = this.nonces.get(`${partition}.${position}`);
    if (known !== undefined) {
      if (known === nonce) return;
      const { node } = replica.options.runtime;
      this.fork ??= new Violation('replicas', `${node} applied another step at ${position} of ${replica.name}`);
      return;
    }
    this.nonces.set(`${partition}.${position}`, nonce);
    if (applied.kind === 'opened') {
      this.owners.set(`${partition}.${applied.session}`, replica.state.sessions.get(applied.session)?.mount);
    }
    if (applied.kind === 'committed') this.lastBatches.set(`${partition}.${applied.session}`, applied.seq);
    if (applied.kind === 'closed' && !this.closings.has(`${partition}.${applied.session}`)) {
      this.closings.set(`${partition}.${applied.session}`, this.history.moment());
    }
    if (applied.kind === 'settled') {
      const { part } = applied;
      const { verdict, conflict } = applied.outcome;
      const outcome = { tookEffect: verdict === 'done' && !conflict, at: this.history.moment() };
      this.outcomes.set(`${partition}.${part.session}.${part.seq}`, outcome);
      if (!replica.primary) this.unshown.add({ partition, position, outcome });
    }
  };

  /** When a partition first ended a session of this mount after the moment `since`. */
  firstLossOfSession({ id }: Actor, since: number): number {
    return [...this.closings].find(([session, at]) => this.owners.get(session) === id && at > since)?.[1] ?? Infinity;
  }

  closedAt({ partition, session }: Pick<Part, 'partition' | 'session'>): number {
    return this.closings.get(`${partition}.${session}`) ?? Infinity;
  }

  tookEffect({ sent }: Call): boolean {
    if (!sent) return false;
    return sent.carrier.parts.every(({ partition, session, seq }) =>
      sent.carrier.kind === 'batch'
        ? seq <= (this.lastBatches.get(`${partition}.${session}`) ?? 0)
        : this.outcomes.get(`${partition}.${session}.${seq}`)?.tookEffect,
    );
  }

  /** It was applied in the mount's cache, and never reached the log. */
  wasLost(call: Call): boolean {
    return call.sent?.carrier.kind === 'batch' && !this.tookEffect(call);
  }

  /** When the last of its partitions finished it; 0 if none did. */
  settledAt({ sent }: Call): number {
    if (sent?.carrier.kind !== 'submission') return 0;
    const { parts } = sent.carrier;
    return Math.max(
      ...parts.map(({ partition, session, seq }) => this.outcomes.get(`${partition}.${session}.${seq}`)?.at ?? 0),
    );
  }
}
