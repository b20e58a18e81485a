// The value of one consensus instance, and the summary of a sequence of them.
import { Batch, type Header, type Item, type Roster, type Summary, type Value } from '../../proto/generated/ring.js';
import { MalformedError } from '../../proto/wire.js';
import { MAX_SLOT, MAX_TIMESTAMP } from './slots.js';

/** Only a sender's newest session is alive. The others are kept until their last messages have left the network. */
const SESSIONS_PER_SENDER = 4;

export interface OpenValue extends Value {
  readonly items: readonly Item[];
}

/** Throws `MalformedError`, so that nothing enters a log that could not be delivered from it. */
export function openValue({ header, body }: Value): OpenValue {
  const { items } = Batch.decode(body);
  if (items.length !== header.count) throw new MalformedError('a batch does not hold what its header counts');
  if (header.slot > header.through || header.through > MAX_SLOT) throw new MalformedError('a slot is out of range');
  if (header.roster) checkRoster(header.roster);
  return { header, body, items };
}

export function checkRoster({ voters, learners, disks }: Roster): void {
  const distinct = new Set([...voters, ...learners]).size === voters.length + learners.length;
  if (!voters.length || !distinct || disks.length !== voters.length) throw new MalformedError('a roster is not valid');
}

export function checkItem({ notBefore = 0 }: Item): void {
  if (notBefore > MAX_TIMESTAMP) throw new MalformedError('a timestamp is out of range');
}

/** An upper bound on its encoded size. */
export function sizeOf({ destinations, keys, payload, sender }: Item): number {
  let bytes = 40 + payload.length + 3 * sender.length;
  for (const text of keys) bytes += 6 + 3 * text.length;
  for (const text of destinations) bytes += 6 + 3 * text.length;
  return bytes;
}

export function quorumOf(roster: Roster): number {
  return Math.floor(roster.voters.length / 2) + 1;
}

/** The highest number that a majority of `values` reach. */
export function majorityFloor(values: readonly number[]): number {
  return values.toSorted((a, b) => b - a)[Math.floor(values.length / 2)] ?? 0;
}

export function isListed(roster: Roster, name: string): boolean {
  return roster.voters.includes(name) || roster.learners.includes(name);
}

export function emptySummary(roster: Roster): Summary {
  return { instance: 0, origin: 0, through: 0, count: 0, roster, rosterInstance: 0, marks: [], latest: [] };
}

/** The summary one instance later. */
export function extend(summary: Summary, header: Header): Summary {
  const instance = summary.instance + 1;
  const { origin, through, slot, groups, roster } = header;
  let { marks, latest } = summary;
  for (const mark of header.marks) {
    marks = [...marks.filter(({ session }) => session !== mark.session), mark];
    const sessions = marks.filter(({ sender }) => sender === mark.sender);
    if (sessions.length > SESSIONS_PER_SENDER) marks = marks.filter((kept) => kept !== sessions[0]);
  }
  if (groups.length) {
    latest = latest.filter(({ group }) => !groups.includes(group));
    for (const group of groups) latest.push({ group, instance, slot });
  }
  return {
    instance,
    origin,
    through,
    count: summary.count + header.count,
    roster: roster ?? summary.roster,
    rosterInstance: roster ? instance : summary.rosterInstance,
    marks,
    latest,
  };
}

/** The last batch with a message for `group`; zeros if there is none. */
export function latestFor(summary: Summary, group: string): { instance: number; slot: number } {
  return summary.latest.find((latest) => latest.group === group) ?? { instance: 0, slot: 0 };
}
