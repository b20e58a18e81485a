import { expect, test } from 'vitest';
import { CachedDirectory, UNKNOWN } from './cached-directory.js';

const entry = (index) => ({ name: `f${index}`, ino: 1000 + index, type: 0, home: 0, slot: 3 + index });

test('a directory too large to cache keeps what is unsent, and still knows most free names', () => {
  const directory = new CachedDirectory(true);
  const total = 200_000;
  for (let index = 0; index < total; index++) {
    const batch = 1 + Math.floor(index / 1000);
    directory.change(entry(index), false, batch);
    directory.trim(batch - 5);
  }
  expect(directory.get('f0')).toBe(UNKNOWN);
  expect(directory.list(2, 10)).toBeUndefined();
  const answers = Array.from({ length: total }, (_, index) => directory.get(`f${index}`));
  expect(answers.includes(undefined)).toBe(false);
  expect(answers.slice(-5000).includes(UNKNOWN)).toBe(false);
  const unsure = Array.from({ length: 10_000 }, (_, index) => directory.get(`f${total + index}`)).filter(
    (found) => found === UNKNOWN,
  );
  expect(unsure.length).toBeLessThan(10);
});

test('an older fact from a replica does not bring back a removed name', () => {
  const directory = new CachedDirectory(false);
  directory.change(entry(1), true, 1);
  directory.learn('f1', entry(1));
  expect(directory.get('f1')).toBeUndefined();
});

test('a listing goes on from its offset whatever was removed or replaced', () => {
  const directory = new CachedDirectory(true);
  for (let index = 0; index < 5; index++) directory.change(entry(index), false, 1);
  directory.change(entry(1), true, 1);
  directory.change({ ...entry(3), ino: 7 }, false, 1);
  directory.change({ ...entry(1), slot: 8 }, false, 1);
  const { entries, isLast } = directory.list(entry(1).slot, 10);
  expect(entries.map(({ name, ino }) => `${name}:${ino}`)).toEqual(['f2:1002', 'f3:7', 'f4:1004', 'f1:1001']);
  expect(isLast).toBe(true);
});
