import { expect, onTestFinished, test } from 'vitest';
import { TestCluster } from './cluster.fixture.js';
import { expectClean } from './faults.fixture.js';
import { cli, succeeded, until } from './process.fixture.js';
import { makeFolder } from './scratch.fixture.js';

test('disks that fill up give ENOSPC and lose nothing, and after rm and gc they take writes again', async () => {
  const cluster = new TestCluster({ mounts: { a: 'eu', b: 'eu' } });
  cluster.root = makeFolder();
  onTestFinished(() => cluster.destroy());
  await cluster.sh('for n in 1 2 3; do mkdir -p cluster/eu-$n; mount -t tmpfs -o size=32m tmpfs cluster/eu-$n; done');
  await cluster.start();
  await cluster.sh('head -c 2M /dev/urandom >kept; head -c 40M /dev/urandom >large; cp kept a/eu; sync a/eu/kept');

  const { code, stderr } = await cluster.background('dd if=large of=a/eu/large bs=1M conv=fsync status=none').outcome();
  expect([code, stderr]).toEqual([1, expect.stringContaining('No space left on device')]);
  const size = Number(await cluster.sh('stat -c %s b/eu/large'));
  expect(size).toBeGreaterThan(16 << 20);
  await cluster.sh(`cmp kept b/eu/kept; cmp -n ${size} large b/eu/large`);

  await cluster.sh('rm a/eu/large; sync a/eu');
  await until('gc has given the space back', async () => {
    succeeded(await cli('gc', cluster.file));
    return Number(await cluster.sh('df --output=avail -m a/eu | tail -1')) > 16;
  });
  await cluster.sh('dd if=large of=b/eu/again bs=1M count=12 conv=fsync status=none; cmp -n 12M large a/eu/again');
  await expectClean(cluster);

  // Something else takes the very last byte of one disk, and so its logs cannot be written either.
  const primary = await cluster.primaryOf('eu');
  await cluster.sh(`! cat /dev/zero 2>/dev/null >cluster/${primary}/blocks/ballast`);
  await cluster.sh('mv a/eu/again a/eu/0; for n in $(seq 10); do mv a/eu/$((n - 1)) a/eu/$n; sync a/eu; done');
  await cluster.sh(`rm cluster/${primary}/blocks/ballast`);
  await cluster.kill(primary);
  await cluster.serve(primary);
  await cluster.sh('cmp -n 12M large b/eu/10; cmp kept b/eu/kept; cp kept b/eu/last; sync b/eu/last');
  await expectClean(cluster);
});
