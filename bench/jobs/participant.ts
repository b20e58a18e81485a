// A member of a multicast group with a client beside it. The same code runs in the simulator and in real processes.
import {
  createMember,
  type CreateMemberOptions,
  type Delivery,
  type Member,
  type Protocol,
} from '../../multicast/index.js';

export const PAYLOAD_BYTES = 100;
const RELEASE_EVERY = 4096;
/** A message's id is its number at the sender times this, plus the sender's number. */
const MAX_SENDERS = 64;

export interface Tally {
  readonly count: number;
  /** Equal at two members when they delivered the same messages, and those without keys in the same order. */
  readonly digest: number;
}

export interface ParticipantOptions extends Omit<CreateMemberOptions, 'application'> {
  readonly number: number;
  /** A clock that all participants share. */
  readonly nowMs: () => number;
  /** Hears how long after its sending each message was delivered here. */
  readonly onDelivery?: (latencyMs: number) => void;
}

export class Participant {
  readonly member: Member;
  private readonly waiting = new Map<number, (latencyMs: number) => void>();
  private sent = 0;
  private count = 0;
  private ordered = 0;
  private unordered = 0;

  constructor(
    protocol: Protocol,
    private readonly options: ParticipantOptions,
  ) {
    const application = {
      deliver: (delivery: Delivery) => this.deliver(delivery),
      primaryChanged: () => undefined,
      needsCheckpoint: () => options.runtime.fatal(new Error('a member fell behind the trimmed log')),
    };
    this.member = createMember(protocol, { ...options, application });
  }

  get group(): string {
    return this.options.group;
  }

  get isReady(): boolean {
    const { primary, voting } = this.member.status();
    return primary !== undefined && voting;
  }

  get tally(): Tally {
    return { count: this.count, digest: this.ordered ^ this.unordered };
  }

  /** Resolves, with the time that it took, when the message is delivered here. */
  send(destinations: readonly string[], { commuting = false } = {}): Promise<number> {
    const id = ++this.sent * MAX_SENDERS + this.options.number;
    const payload = Buffer.alloc(PAYLOAD_BYTES);
    payload.writeDoubleLE(id, 0);
    payload.writeDoubleLE(this.options.nowMs(), 8);
    return new Promise((resolve) => {
      this.waiting.set(id, resolve);
      this.member.multicast({ destinations, keys: commuting ? [`${id}`] : [], payload });
    });
  }

  private deliver({ payload, keys }: Delivery): void {
    const id = payload.readDoubleLE(0);
    const latencyMs = this.options.nowMs() - payload.readDoubleLE(8);
    if (keys.length === 0) this.ordered = (Math.imul(this.ordered, 31) + id) | 0;
    else this.unordered = (this.unordered + id) | 0;
    if (++this.count % RELEASE_EVERY === 0) this.member.release(this.member.cursor());
    this.options.onDelivery?.(latencyMs);
    this.waiting.get(id)?.(latencyMs);
    this.waiting.delete(id);
  }
}

export function checkAgreement(tallies: readonly Tally[]): void {
  const [first] = tallies;
  if (tallies.some(({ count, digest }) => count !== first!.count || digest !== first!.digest)) {
    throw new Error('the members of a group delivered different messages, or in different orders');
  }
}
