import { describe, expect, it } from 'vitest';
import { FAULTS, runChaos, seedsToRun } from '../chaos.fixture.js';
import { groupOf } from '../cluster.fixture.js';
import { RIDGE, RING } from './subject.fixture.js';

describe.each([RING, RIDGE])('$protocol under random faults', (subject) => {
  it.each(seedsToRun(25))('keeps every promise and recovers, with seed %i', async (seed) => {
    const merge = seed % 3 ? {} : { m: 3, lambda: 9000, deltaMs: 20 };
    const { history } = await runChaos(subject, seed, FAULTS, { member: { merge } });
    expect(history.timestamps.size).toBeGreaterThan(0);
  });

  // Disks are lost one at a time in each group, which could be two at a time in a ring that spans the groups.
  it.each(seedsToRun(5))('does so with a shared ring that spans regions, with seed %i', async (seed) => {
    const groups = [groupOf('a'), groupOf('b'), groupOf('c')];
    const faults = FAULTS.filter((fault) => fault !== 'wipe');
    const { history } = await runChaos(subject, seed, faults, { groups, member: { regionOf: (node) => node[0] } });
    expect(history.timestamps.size).toBeGreaterThan(0);
  });

  it('replays a seed exactly', async () => {
    const run = async () => [...(await runChaos(subject, 7)).history.timestamps];
    expect(await run()).toEqual(await run());
  });
});
