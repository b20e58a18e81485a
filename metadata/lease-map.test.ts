import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LeaseMap, scopeContains } from './lease-map.js';

const IDS = [1, 2, 3];
const pathsOfLength = (length) =>
  length === 0 ? [[]] : pathsOfLength(length - 1).flatMap((path) => IDS.map((id) => [...path, id]));
const ALL_PATHS = [1, 2, 3, 4].flatMap(pathsOfLength);

const scope = fc.record({ path: fc.array(fc.constantFrom(1, 2), { minLength: 1, maxLength: 3 }), tree: fc.boolean() });
const mode = fc.constantFrom(0, 1, 2);
const changes = fc.array(fc.record({ how: fc.constantFrom('raise', 'lower'), scope, mode }), { maxLength: 12 });

/** The map, and the same leases as one mode for every path. */
function build(steps) {
  const map = new LeaseMap();
  const modes = ALL_PATHS.map(() => 0);
  for (const { how, scope, mode } of steps) {
    map[how](scope, mode);
    ALL_PATHS.forEach((path, index) => {
      if (scopeContains(scope, path)) modes[index] = Math[how === 'raise' ? 'max' : 'min'](modes[index], mode);
    });
  }
  return { map, modes };
}

const modesOf = (map) => ALL_PATHS.map((path) => map.at(path));

test('trees with holes behave as a mode for every path would', () => {
  fc.assert(
    fc.property(changes, scope, mode, (steps, asked, limit) => {
      const { map, modes } = build(steps);
      expect(modesOf(map)).toEqual(modes);
      expect(map.exceeds(asked, limit)).toBe(
        ALL_PATHS.some((path, index) => scopeContains(asked, path) && modes[index] > limit),
      );
    }),
    { seed: 1, numRuns: 500 },
  );
});

test('a grant that has crossed the wire raises each path and lowers none', () => {
  fc.assert(
    fc.property(changes, changes, (held, granted) => {
      const [mine, grant] = [build(held), build(granted)];
      mine.map.merge(LeaseMap.fromMarks(grant.map.toMarks()));
      expect(modesOf(mine.map)).toEqual(mine.modes.map((mode, index) => Math.max(mode, grant.modes[index])));
      expect(mine.map.size).toBe(mine.map.toMarks().length);
      mine.map.lower({ path: [], tree: true }, 0);
      expect(mine.map.size).toBe(0);
    }),
    { seed: 2, numRuns: 500 },
  );
});

test('marks that are not a tree are refused', () => {
  expect(() => LeaseMap.fromMarks([{ depth: 1, id: 1, self: 1, below: 1 }])).toThrow(/malformed/);
  expect(() => LeaseMap.fromMarks([{ depth: 0, id: 1, self: 3, below: 0 }])).toThrow(/malformed/);
});
