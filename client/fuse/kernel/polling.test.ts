import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Polling } from './polling.js';

const TURN_MS = 0.01;
let nowMs;
let turns;

beforeEach(() => {
  nowMs = 0;
  turns = [];
  vi.stubGlobal('performance', { now: () => nowMs });
  vi.stubGlobal('setImmediate', (turn) => turns.push(turn));
});
afterEach(() => vi.unstubAllGlobals());

/** The share of requests, `gapMs` apart, that find the event loop awake, and the time that it spends so. */
function poll(polling, count, gapMs) {
  let awake = 0;
  let busyMs = 0;
  for (let request = 0; request < count; request++) {
    if (turns.length > 0) awake++;
    polling.heard();
    const nextMs = nowMs + gapMs;
    for (; turns.length > 0 && nowMs < nextMs; nowMs += TURN_MS, busyMs += TURN_MS) turns.shift()();
    nowMs = nextMs;
  }
  return { awake: awake / count, busyMs };
}

test('a burst finds the event loop awake, also after a quiet time', () => {
  const polling = new Polling(2);
  poll(polling, 1000, 5);
  expect(poll(polling, 1000, 0.05).awake).toBeGreaterThan(0.85);
});

test('sparse requests cost next to nothing', () => {
  expect(poll(new Polling(2), 1000, 1).busyMs).toBeLessThan(3);
});

test('the only core is left to the caller', () => {
  expect(poll(new Polling(1), 1000, 0.05).busyMs).toBe(0);
});
