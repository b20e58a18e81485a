// A causal mount reads only what was really written, and nothing older than what it has seen, has written, or what any
// write that it has seen depended on. Checked for each name and for each file's bytes.
import type { Actor, Call } from '../history.js';
import { Violation } from '../violation.js';
import type { World } from '../world.js';
import { isCausal } from './evidence.js';
import { contentOf, showsContent } from './inode-model.js';
import type { Explanation } from './linearizability.js';
import { entryKey } from './names-model.js';
import type { Operation, State } from './search.js';

/** One value that a name or a file has had. It is surely older than another if its `latest` is below that `earliest`. */
interface Version {
  readonly key: string;
  readonly value: string;
  readonly writer: Call | undefined;
  readonly earliest: number;
  readonly latest: number;
}

/** For each key, the `earliest` of the newest version that is known. */
type Knowledge = ReadonlyMap<string, number>;

interface Sighting {
  readonly key: string;
  matches(value: string): boolean;
}

const holding = (value: string): State => ({ get: () => value, set() {} });

function versionsOf({ names, inodes }: Explanation): Version[] {
  const versions: Version[] = [];
  const replay = (order: readonly Operation[], note: (key: string, value: string, by: Operation) => void): void => {
    const values = new Map<string, string>();
    for (const operation of order) {
      if (!operation.changes) continue;
      operation.fits({
        get: (key) => values.get(key) ?? '',
        set: (key, value) => (values.set(key, value), note(key, value, operation)),
      });
    }
  };
  replay(names, (key, value, { call, start, end }) => {
    if (key.includes('/')) versions.push({ key, value, writer: call, earliest: start, latest: end });
  });
  for (const [ino, order] of inodes) {
    replay(order, (key, value, { call }) => {
      if (key !== 'content') return;
      const { version } = contentOf(holding(value));
      versions.push({ key: String(ino), value, writer: call, earliest: version, latest: version });
    });
  }
  return versions;
}

function sightingsOf({ request, reply }: Call, { model }: Explanation): Sighting[] {
  if (!reply) return [];
  const sightings: Sighting[] = [];
  const sawName = (parent: number, name: string, ino = 0): void => {
    const matches = (value: string): boolean => model.inoAt(holding(value), { parent, name }) === ino;
    sightings.push({ key: entryKey({ parent, name }), matches });
  };
  if (request.kind === 'lookup') sawName(request.parent, request.name, reply.ino);
  if (request.kind === 'list') {
    const names = new Set([...model.namesIn(request.ino), ...Object.keys(reply.entries ?? {})]);
    for (const name of names) sawName(request.ino, name, reply.entries?.[name]);
  }
  const file = request.kind === 'read' ? request.ino : reply.stat?.directory === false && reply.stat.ino;
  if (file && request.kind !== 'chmod') {
    sightings.push({ key: String(file), matches: (value) => showsContent(contentOf(holding(value)), request, reply) });
  }
  return sightings;
}

export function checkCausality(world: World, explanation: Explanation): void {
  const { evidence } = explanation;
  if (!evidence.some(isCausal)) return;
  const byKey = new Map<string, Version[]>();
  const byWriter = new Map<Call | undefined, Version[]>();
  for (const version of versionsOf(explanation)) {
    byKey.set(version.key, [...(byKey.get(version.key) ?? []), version]);
    byWriter.set(version.writer, [...(byWriter.get(version.writer) ?? []), version]);
  }

  const known = new Map<Actor, Knowledge>();
  const knownAtStart = new Map<Call | undefined, Knowledge | undefined>();
  const learn = (actor: Actor, { key, earliest, writer }: Version, withItsPast: boolean): void => {
    // Unsynced work is not ordered across partitions, so a mount's own does not count as something it depends on.
    if (!writer || (writer.actor === actor && writer.sent?.carrier.kind === 'batch')) return;
    const merged = new Map(known.get(actor));
    for (const [each, rank] of [[key, earliest] as const, ...((withItsPast && knownAtStart.get(writer)) || [])]) {
      merged.set(each, Math.max(rank, merged.get(each) ?? 0));
    }
    known.set(actor, merged);
  };
  const ended = (call: Call): void => {
    if (!call.isUncertain) for (const version of byWriter.get(call) ?? []) learn(call.actor, version, false);
    for (const { key, matches } of sightingsOf(call, explanation)) {
      const floor = knownAtStart.get(call)?.get(key) ?? 0;
      const blank = { key, value: '', writer: undefined, earliest: 0, latest: 0 };
      const [only, other] = [blank, ...(byKey.get(key) ?? [])].filter(
        ({ value, writer, latest }) => latest >= floor && (writer?.start ?? 0) < call.end && matches(value),
      );
      if (!only && isCausal(call)) {
        throw new Violation(
          'causality',
          `${key} is older than its past allows, or invented, in ${world.history.describe(call)}`,
        );
      }
      if (only && !other) learn(call.actor, only, true);
    }
  };
  const events = evidence.flatMap((call) => [
    { at: call.start, happen: () => knownAtStart.set(call, known.get(call.actor)) },
    ...(call.end === Infinity ? [] : [{ at: call.end, happen: () => ended(call) }]),
  ]);
  for (const { happen } of events.sort((a, b) => a.at - b.at)) happen();
}
