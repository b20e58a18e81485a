// What a message may hold, checked both where it is sent and where it arrives.
import type { Batch, Crossing, Local, Members } from '../../proto/generated/primcast.js';
import { MalformedError } from '../../proto/wire.js';
import type { Clock } from '../../runtime/index.js';
import { MAX_PAYLOAD_BYTES } from '../member.js';

/** A message's position is the index of its batch times this, plus its place in the batch. */
export const BATCH_ENTRIES = 1024;
/** A batch, an append or a forward is closed once it passes this size. */
export const PACKET_BYTES = 1 << 20;
/** Sent to one member and not yet acknowledged. */
export const WINDOW_BYTES = 8 << 20;
/** Accepted and not yet committed, or not yet on this member's disk. */
export const MAX_BACKLOG_BYTES = 256 << 20;
/** Messages to several groups that still wait for another group. */
export const MAX_OPEN_CROSSING_BYTES = 32 << 20;
/** Microseconds that reach past the year 2200, and leave a logical clock room below 2^53. */
const MAX_TIMESTAMP = 8e15;
const MAX_KEY_CHARACTERS = 256 << 10;
const OVERHEAD_BYTES = 128;

interface Content {
  readonly keys: readonly string[];
  readonly payload: Buffer;
  readonly notBefore?: number;
}

export const batchOf = (position: number): number => Math.floor(position / BATCH_ENTRIES);

export const wallTimestamp = (clock: Clock): number => Math.min(Math.floor(clock.wallMs() * 1000), MAX_TIMESTAMP);

/** Roughly what a message costs to hold. */
export function weightOf({ keys, payload }: Content): number {
  let bytes = OVERHEAD_BYTES + payload.length;
  for (const key of keys) bytes += key.length + 2;
  return bytes;
}

/** Why a message cannot be sent, if it cannot. */
export function flawOf(content: Content): string | undefined {
  const { payload, notBefore = 0 } = content;
  if (payload.length > MAX_PAYLOAD_BYTES) {
    return `a payload of ${payload.length} bytes is above the limit of ${MAX_PAYLOAD_BYTES}`;
  }
  if (weightOf(content) - payload.length > MAX_KEY_CHARACTERS) {
    return `the keys of a message are above the limit of ${MAX_KEY_CHARACTERS} characters`;
  }
  if (!Number.isInteger(notBefore) || notBefore < 0 || notBefore > MAX_TIMESTAMP) {
    return `notBefore must be a whole number from 0 to ${MAX_TIMESTAMP}`;
  }
  return undefined;
}

export function flawOfMembers({ voters, learners }: Members): string | undefined {
  if (voters.length === 0) return 'a group needs a voter';
  if (new Set([...voters, ...learners]).size < voters.length + learners.length) return 'a member is listed twice';
  return undefined;
}

export function wellFormed(condition: unknown, flaw: string): asserts condition {
  if (!condition) throw new MalformedError(`malformed PrimCast packet: ${flaw}`);
}

export function checkTimestamp(timestamp: number): void {
  wellFormed(timestamp <= MAX_TIMESTAMP + 5e14, 'a timestamp is out of range');
}

export function checkMembers(members: Members): void {
  wellFormed(flawOfMembers(members) === undefined, 'an impossible membership');
}

export function checkLocal(local: Local): void {
  wellFormed(flawOf(local) === undefined, 'a message is over its limits');
}

export function checkCrossing(crossing: Crossing, group: string): void {
  const { id, destinations, home } = crossing;
  wellFormed(flawOf(crossing) === undefined, 'a message is over its limits');
  wellFormed(id.length > 0 && id.length <= 64, 'a message has no usable id');
  wellFormed(destinations.length > 1 && new Set(destinations).size === destinations.length, 'bad destinations');
  wellFormed(destinations.includes(group) && destinations.includes(home), 'a message is for other groups');
  checkTimestamp(crossing.born);
}

/** A batch must continue the one before it: epochs never fall, and proposals rise. */
export function checkBatch(batch: Batch, before: { epoch: number; timestamp: number }, group: string): void {
  wellFormed(batch.epoch >= Math.max(before.epoch, 1), 'epochs fall');
  wellFormed(batch.entries.length <= BATCH_ENTRIES, 'a batch is too long');
  let latest = before.timestamp;
  for (const entry of batch.entries) {
    if (entry.kind === 'members') checkMembers(entry);
    if (entry.kind === 'final') wellFormed(entry.timestamp <= batch.timestamp, 'a final timestamp is ahead');
    if (entry.kind === 'proposal') checkCrossing(entry.crossing, group);
    if (entry.kind !== 'local' && entry.kind !== 'proposal') continue;
    wellFormed(entry.timestamp > latest, 'timestamps do not rise');
    latest = entry.timestamp;
  }
  wellFormed(batch.timestamp >= latest, 'the clock falls');
  checkTimestamp(batch.timestamp);
}
