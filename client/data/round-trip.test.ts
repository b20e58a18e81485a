import { expect, test } from 'vitest';
import { RoundTrip } from './round-trip.js';

test('waiting behind other fetches does not count, and a slower link does', () => {
  const trip = new RoundTrip();
  [trip.begin(), trip.begin(), trip.begin()].forEach((ended, index) => ended(10 * (index + 1)));
  expect(trip.ms).toBe(10);
  trip.begin()();
  for (let fetch = 0; fetch < 12; fetch++) trip.begin()(80);
  expect(trip.ms).toBeCloseTo(80, 1);
});
