import { expect, test } from 'vitest';
import { BufferPool } from './buffer-pool.js';

test('memory is lent to one taker at a time, however often it is given back, and only so much is kept', () => {
  const pool = new BufferPool(16, 2);
  const first = [pool.take(), pool.take(), pool.take(8)];
  for (const buffer of [Buffer.alloc(16), first[0], ...first]) pool.give(buffer);
  const again = Array.from({ length: 4 }, () => pool.take().buffer);
  expect(new Set(again).size).toBe(4);
  expect(again.map((memory) => first.findIndex(({ buffer }) => buffer === memory))).toEqual([1, 0, -1, -1]);
});
