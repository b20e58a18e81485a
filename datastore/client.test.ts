import { describe, expect, it } from 'vitest';
import { BlockCluster, bytesOf, EU, idsOf } from './cluster.fixture.js';
import { MAX_BLOCK_BYTES } from './index.js';

describe('blocks in one region', () => {
  it('reads back any range of blocks of any size', async () => {
    const { sim, client } = await BlockCluster.start();
    for (const size of [1, 4095, 4096, 4097, 100_000, MAX_BLOCK_BYTES]) {
      const data = bytesOf('x', size);
      await sim.run(client.write(`b${size}`, data, EU));
      for (const [offset, length] of [
        [0, size],
        [0, 0],
        [size - 1, 1],
        [size >> 1, 5000],
        [size, 10],
        [4090, 10],
      ] as const) {
        const bytes = await sim.run(client.read(`b${size}`, offset, length, ['eu']));
        expect(bytes.equals(data.subarray(offset, offset + length))).toBe(true);
      }
    }
  });

  it.each([
    [1, 1],
    [2, 2],
    [3, 3],
    [5, 3],
  ])('with %i nodes keeps %i copies', async (eu, copies) => {
    const cluster = await BlockCluster.start({ eu });
    const ids = idsOf(50);
    await cluster.write(ids);
    await cluster.sim.runUntil(() => cluster.total('blocks') === 50 * copies, 100);
    expect(await cluster.census(ids)).toEqual({ present: 50 * copies });
  });
});
