// The members of the shared ring. Every member of every group has a seat in it, and a few of the seats are acceptors.
import type { Report } from '../../proto/generated/ring.js';
import type { Group } from '../member.js';
import type { Coordinator } from './coordinator.js';
import type { Addressing } from './links.js';
import type { Ring } from './ring.js';
import { LISTENER_SUSPECT_TICKS } from './timing.js';
import { latestFor, majorityFloor } from './value.js';

const ACCEPTORS = 3;

export function seatOf(node: string, group: string): string {
  return `${group}/${node}`;
}

const nodeOf = (seat: string): string => seat.slice(seat.indexOf('/') + 1);
const groupOf = (seat: string): string => seat.slice(0, seat.indexOf('/'));

export const SHARED_ADDRESSING: Addressing = {
  nameOf: seatOf,
  locate: (seat) => ({ node: nodeOf(seat), service: `ring-shared-${groupOf(seat)}` }),
};

/** Adds candidates to `kept`, each on a node of its own and in the region that has the fewest so far. */
export function chooseAcceptors(
  kept: readonly string[],
  candidates: readonly string[],
  regionOf: (node: string) => string,
): string[] {
  const chosen = [...kept];
  const crowd = (seat: string): number =>
    chosen.filter((other) => regionOf(nodeOf(other)) === regionOf(nodeOf(seat))).length;
  while (chosen.length < ACCEPTORS) {
    const free = candidates.filter((seat) => !chosen.some((other) => nodeOf(other) === nodeOf(seat)));
    const [next] = free.sort((a, b) => crowd(a) - crowd(b));
    if (next === undefined) break;
    chosen.push(next);
  }
  return chosen;
}

export class Seats {
  /** `version` is the instance of the group's own ring that made the roster, or 0 for hearsay. */
  private readonly groups = new Map<string, { group: Group; version: number }>();
  private seats: string[] = [];

  constructor(
    groups: readonly Group[],
    private readonly regionOf: (node: string) => string,
  ) {
    this.learn(groups);
  }

  get all(): readonly string[] {
    return this.seats;
  }

  has(group: string): boolean {
    return this.groups.has(group);
  }

  of(name: string): string[] {
    const { voters = [], learners = [] } = this.groups.get(name)?.group ?? {};
    return [...voters, ...learners].map((node) => seatOf(node, name));
  }

  firstAcceptors(): string[] {
    return chooseAcceptors([], this.voterSeats(), this.regionOf);
  }

  /** What a group's own members have said wins. */
  learn(groups: readonly Group[]): void {
    for (const group of groups) if (!this.groups.get(group.name)?.version) this.set(group, 0);
  }

  heard(seat: string, { roster: { voters, learners }, rosterInstance }: Report): void {
    const name = groupOf(seat);
    if (rosterInstance > (this.groups.get(name)?.version ?? -1)) this.set({ name, voters, learners }, rosterInstance);
  }

  /**
   * A message is kept until most voters of each destination have it in their applications' durable state, for only then
   * is there sure to be a checkpoint for the others. A group that is down holds back only what is addressed to it.
   */
  floor(ring: Ring, { peers }: Coordinator): number {
    const { log, self, host } = ring;
    const releasedBy = (seat: string): number =>
      (seat === self ? host.report(ring) : peers.get(seat)?.state?.report)?.released ?? 0;
    let floor = log.decided;
    for (const { group: name } of log.summary.latest) {
      const voters = this.groups.get(name)?.group.voters ?? [];
      const released = Math.max(log.base.instance, majorityFloor(voters.map((node) => releasedBy(seatOf(node, name)))));
      if (latestFor(log.summary, name).instance > released) floor = Math.min(floor, released);
    }
    return Math.min(floor, peers.slowestDecided());
  }

  /** One step in replacing the acceptors that have left their groups, or are about to: add first, then remove. */
  mend(ring: Ring, coordinator: Coordinator): void {
    const { peers } = coordinator;
    const { voters } = ring.log.roster;
    if (coordinator.changing) return;
    const leaving = new Set<string>();
    for (const seat of this.seats) {
      const report = seat === ring.self ? ring.host.report(ring) : peers.recent(seat, LISTENER_SUSPECT_TICKS)?.report;
      for (const node of report?.leaving ?? []) leaving.add(`${groupOf(seat)}/${node}`);
    }
    const kept = voters.filter((seat) => this.seats.includes(seat) && !leaving.has(seat));
    if (kept.length === voters.length && kept.length >= ACCEPTORS) return;
    const candidates = this.voterSeats().filter((seat) => !leaving.has(seat));
    const live = candidates.filter((seat) => seat === ring.self || peers.caughtUp(seat));
    const newcomer = chooseAcceptors(kept, live, this.regionOf)[kept.length];
    const departing = voters.filter((seat) => !kept.includes(seat));
    const options = newcomer ? [[...voters, newcomer]] : [];
    if (kept.length) options.push(...departing.map((gone) => voters.filter((seat) => seat !== gone)));
    const next = options.find((option) => peers.haveQuorum(option));
    if (next) void coordinator.changeMembers(next, []);
  }

  private voterSeats(): string[] {
    return [...this.groups.values()].flatMap(({ group }) => group.voters.map((node) => seatOf(node, group.name)));
  }

  private set(group: Group, version: number): void {
    this.groups.set(group.name, { group, version });
    this.seats = [...this.groups.keys()].flatMap((name) => this.of(name));
  }
}
