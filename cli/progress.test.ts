import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { showProgress } from './progress.js';

function shown(isTTY, steps) {
  const stream = Object.assign(new PassThrough(), { isTTY, columns: 100 });
  const progress = showProgress('checking', 'inodes', stream);
  for (const [done, total] of steps) progress.update(done, total);
  progress.stop();
  return String(stream.read() ?? '');
}

test('a terminal gets a bar, and a log gets plain lines', () => {
  const steps = [
    [0, 10],
    [10, 20],
  ];
  expect(shown(true, steps)).toMatch(/checking █+░+ 50% 10\/20 inodes/);
  expect(shown(false, steps)).toMatch(/^checking 0% 0\/10 inodes, \d+s\nchecking 50% 10\/20 inodes, \d+s\n+$/);
});

test('work that reports no progress shows nothing', () => {
  expect(shown(true, [])).toBe('');
});
