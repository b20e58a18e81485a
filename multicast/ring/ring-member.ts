// Multi-Ring Paxos and Ridge behind the Member interface: the checks on what callers pass, and the life cycle.
import { UserError } from '../../runtime/index.js';
import {
  BacklogError,
  MAX_PAYLOAD_BYTES,
  type Cursor,
  type Group,
  type Member,
  type MemberOptions,
  type MemberStatus,
  type Message,
} from '../member.js';
import { decodeCursor, encodeCursor } from './merge.js';
import { Rings, type Setting } from './rings.js';
import { Seats } from './seats.js';
import { MAX_TIMESTAMP, Slots, type RingProtocol } from './slots.js';
import { checkGroup, handOver, reconfigure } from './succession.js';

const MAX_KEY_CHARACTERS = 256 << 10;
/** `multicast` refuses more while this much waits to be ordered. */
const MAX_WAITING_BYTES = 256 << 20;

export class RingMember implements Member {
  private readonly setting: Setting;
  private opening: Promise<Rings> | undefined;
  private rings: Rings | undefined;
  private stopping: Promise<void> | undefined;

  constructor(protocol: RingProtocol, options: MemberOptions) {
    const { groups, regionOf = () => '' } = options;
    const home = groups.find(({ name }) => name === options.group);
    if (!home) throw new UserError(`there is no group named ${options.group}`);
    groups.forEach(checkGroup);
    const seats = groups.length > 1 ? new Seats(groups, regionOf) : undefined;
    this.setting = { ...options, home, seats, slots: new Slots(protocol, options.merge) };
  }

  async start(cursor: Cursor | undefined): Promise<void> {
    if (this.opening || this.stopping) throw new UserError('a member can be started only once');
    const places = cursor && decodeCursor(cursor, this.ringCount);
    const rings = await (this.opening = Rings.open(this.setting, places));
    if (this.stopping) return;
    this.rings = rings;
    rings.start();
  }

  multicast(message: Message): void {
    if (this.stopping) return;
    const rings = this.started;
    const destinations = this.checked(message);
    const waitingBytes = rings.own.waitingBytes + (rings.shared?.waitingBytes ?? 0);
    if (waitingBytes > MAX_WAITING_BYTES)
      throw new BacklogError(`group ${this.setting.group} has too many messages waiting to be ordered`);
    rings.send(message, destinations.length > 1 ? destinations : []);
  }

  cursor(): Cursor {
    return encodeCursor(this.started.merge.places);
  }

  release(cursor: Cursor): void {
    this.started.checkpoints.release(decodeCursor(cursor, this.ringCount));
  }

  async install(cursor: Cursor): Promise<void> {
    this.started.install(decodeCursor(cursor, this.ringCount));
  }

  async confirmPrimary(): Promise<boolean> {
    return this.rings?.primary === true && (this.rings.own.leading?.confirm() ?? false);
  }

  safeTimestamp(): number {
    return this.rings && !this.stopping ? this.rings.merge.safeTimestamp() : 0;
  }

  async handOver(): Promise<void> {
    if (this.rings && !this.stopping) await handOver(this.rings);
  }

  async reconfigure(group: Group): Promise<void> {
    await reconfigure(this.started, group);
  }

  learnGroups(groups: readonly Group[]): void {
    groups.forEach(checkGroup);
    this.setting.seats?.learn(groups.filter(({ name }) => name !== this.setting.group));
  }

  status(): MemberStatus {
    const { rings } = this;
    if (!rings || this.stopping) {
      return { group: rings?.group ?? this.setting.home, primary: undefined, voting: false, pending: 0, retained: 0 };
    }
    const { own, merge } = rings;
    let [pending, retained] = [merge.undelivered(), 0];
    for (const { log, outbox, coordinator } of rings.all) {
      pending += outbox.size + (coordinator?.proposer.size ?? 0);
      retained += log.summary.count - log.base.count;
    }
    const following = own.voting || (own.log.decided > 0 && rings.tenure !== undefined && !own.catchUp.behind);
    const voting = following && !merge.stranded && !rings.all.some(({ admission }) => admission.shutOut);
    return { group: rings.group, primary: rings.tenure?.name, voting, pending, retained };
  }

  stop(): Promise<void> {
    return (this.stopping ??= this.rings?.stop() ?? this.abandonStart());
  }

  private get ringCount(): number {
    return this.setting.seats ? 2 : 1;
  }

  private get started(): Rings {
    if (!this.rings) throw new UserError('the member has not been started');
    return this.rings;
  }

  private async abandonStart(): Promise<void> {
    const rings = await this.opening?.catch(() => undefined);
    await rings?.stop();
  }

  /** The destinations of a valid message. */
  private checked({ destinations, keys, payload, notBefore = 0 }: Message): string[] {
    const { group, seats } = this.setting;
    if (payload.length > MAX_PAYLOAD_BYTES) {
      throw new UserError(`a payload of ${payload.length} bytes is over the limit of ${MAX_PAYLOAD_BYTES}`);
    }
    if (keys.reduce((sum, key) => sum + key.length + 2, 0) > MAX_KEY_CHARACTERS) {
      throw new UserError(`a message's keys are over the limit of ${MAX_KEY_CHARACTERS} characters`);
    }
    if (!Number.isInteger(notBefore) || notBefore < 0 || notBefore > MAX_TIMESTAMP) {
      throw new UserError(`notBefore is ${notBefore}, which is not a timestamp`);
    }
    if (!destinations.includes(group))
      throw new UserError(`the destinations must include the sender's group, ${group}`);
    const unknown = destinations.find((name) => name !== group && !seats?.has(name));
    if (unknown !== undefined) throw new UserError(`there is no group named ${unknown}`);
    if (new Set(destinations).size < destinations.length) throw new UserError('a destination is listed twice');
    return [...destinations];
  }
}
