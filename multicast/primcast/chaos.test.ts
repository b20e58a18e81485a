import { describe, expect, it } from 'vitest';
import { runChaos, seedsToRun, type Fault } from '../chaos.fixture.js';
import { primcastWith } from './subject.fixture.js';

describe('PrimCast under random faults', () => {
  it.each(seedsToRun(50))('keeps every promise and recovers, with seed %i', async (seed) => {
    const { history } = await runChaos(primcastWith({ hybridClock: seed % 4 !== 0 }), seed);
    expect(history.timestamps.size).toBeGreaterThan(0);
  });

  it('replays a seed exactly', async () => {
    const run = async () => [...(await runChaos(primcastWith({}), 7)).history.timestamps];
    expect(await run()).toEqual(await run());
  });

  it.each<['fsync' | 'admission', Fault[]]>([
    ['fsync', ['blackout', 'crash']],
    ['admission', ['wipe', 'partition', 'crash']],
  ])('is caught by the checkers without the %s rule', async (unsafeWithout, faults) => {
    const search = async () => {
      for (let seed = 1; seed <= 300; seed++) {
        // Its own invariants and packet checks may stop a broken member first. Only the checkers count here.
        await runChaos(primcastWith({ unsafeWithout }), seed, faults).catch((error) => {
          if (/(order|agreement|integrity|timestamps): /.test(error.message)) throw error;
        });
      }
    };
    await expect(search()).rejects.toThrow(/replay with/);
  });
});
