// What a mount meets only after it has run for a long time.
import { expect, test } from 'vitest';
import { inCluster } from './cluster.fixture.js';

test('a mount outlives a program that keeps /.snapshots open', () =>
  inCluster({ regions: ['eu', 'us'] }, async (cluster) => {
    const a = await cluster.mount();
    await a.write('/us/f', 'far', { sync: true });
    await a.open('/.snapshots');
    await cluster.until(() => a.client.stats().sessions.length === 2, 1000);
    expect(await a.read('/us/f')).toBe('far');
  }));
