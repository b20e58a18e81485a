import { expect, test } from 'vitest';
import { inCluster } from '../../client/cluster.fixture.js';

const EU = { regions: ['eu'] };
const isKept = (cluster, ino) => cluster.primaryOf('eu').replica.state.inode(ino) !== undefined;

async function killAMount(cluster) {
  const doomed = await cluster.mount();
  await doomed.stat('/eu/elsewhere/absent');
  cluster.sim.crash(doomed.name);
}

async function withFile(cluster) {
  const mount = await cluster.mount();
  for (const name of ['elsewhere', 'd']) await mount.mkdir(`/eu/${name}`);
  await mount.write('/eu/d/f', 'kept', { sync: true });
  return { mount, ino: await mount.ino('/eu/d/f') };
}

test('orphans are reaped although some dead mount always has a session', () =>
  inCluster(EU, async (cluster) => {
    const { mount, ino } = await withFile(cluster);
    await killAMount(cluster);
    await mount.unlink('/eu/d/f');
    for (let kills = 0; kills < 3; kills++) {
      await cluster.sim.sleep(30_000);
      await killAMount(cluster);
    }
    expect(isKept(cluster, ino)).toBe(false);
  }));

test('an orphan waits for a silent mount, which may have it open', () =>
  inCluster(EU, async (cluster) => {
    const { mount, ino } = await withFile(cluster);
    const reader = await cluster.mount();
    const handle = await reader.open('/eu/d/f');
    await mount.unlink('/eu/d/f');
    await mount.client.flush();
    cluster.sim.pause(reader.name);
    await cluster.sim.sleep(20_000);
    cluster.sim.resume(reader.name);
    await cluster.sim.sleep(60_000);
    expect((await reader.readHandle(handle)).toString()).toBe('kept');
    expect(isKept(cluster, ino)).toBe(true);
  }));

test('whoever asks for a sweep does not wait for the session of a dead mount to end', () =>
  inCluster(EU, async (cluster) => {
    const { mount, ino } = await withFile(cluster);
    await killAMount(cluster);
    await mount.unlink('/eu/d/f');
    await cluster.sim.sleep(10_000);
    await cluster.primaryOf('eu').replica.primary.orphans.sweepSoon();
    expect(cluster.primaryOf('eu').replica.state.sessions.all()).toHaveLength(2);
    expect(isKept(cluster, ino)).toBe(true);
  }));
