// Real mounts behind a real switch process.
import fs from 'node:fs/promises';
import { expect, test } from 'vitest';
import { sharedCluster } from './cluster.fixture.js';
import { until } from './process.fixture.js';

const cluster = sharedCluster({ mounts: { a: 'eu', b: 'eu' }, args: ['--flair', '--no-cache'] });
let turn = 0;

async function handOver() {
  const text = 'x'.repeat(++turn);
  await fs.writeFile(cluster.path('a/eu/f'), text);
  expect((await fs.stat(cluster.path('b/eu/f'))).size).toBe(turn);
  expect(await fs.readFile(cluster.path('b/eu/f'), 'utf8')).toBe(text);
}

async function untilSwitchServes() {
  const { switchReads: before } = await cluster.stats('b');
  await until('reads go through the switch', async () => {
    for (let count = 0; count < 5; count++) await handOver();
    return (await cluster.stats('b')).switchReads > before;
  });
}

test('mounts read fresh data through the switch, without it once it is killed, and through it when it is back', async () => {
  await untilSwitchServes();
  await cluster.kill('switch-eu');
  await handOver();
  await cluster.serve('switch-eu');
  await untilSwitchServes();
});
