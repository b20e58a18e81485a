import { expect, test } from 'vitest';
import { ownCluster } from './cluster.fixture.js';
import { BODY, expectClean } from './faults.fixture.js';
import { succeeded, until } from './process.fixture.js';

const US = ['us-1', 'us-2', 'us-3'];
const FILES = 30;

test('the others go on while a region is dead, and a rename to it ends whole when it returns', async () => {
  const mounts = { mover: 'eu', eu: 'eu' };
  const cluster = await ownCluster({
    regions: ['eu', 'us', 'ap'],
    mounts,
    args: ['--wan', '--give-up=5min'],
  });
  await cluster.sh(`${BODY}; mkdir mover/eu/from mover/us/to
    for n in $(seq ${FILES}); do body $n >mover/eu/from/$n; done; sync mover/eu/from`);
  // Across the emulated distance it spends nearly all its time inside rename(2).
  const renames = cluster.background(`perl -e '$| = 1; for (1 .. ${FILES}) {
    last if -e "stop"; print "<"; rename "mover/eu/from/$_", "mover/us/to/$_" or die $!; print ">" }'`);
  await until('some renames are done', () => renames.stdout.length > 6 || renames.ended);
  await Promise.all(US.map((node) => cluster.kill(node)));

  await cluster.sh(`${BODY}
    for folder in eu/eu eu/ap eu; do body 7 | dd of=$folder/meanwhile conv=fsync status=none; done
    for folder in mover/eu mover/ap mover; do body 7 | cmp - $folder/meanwhile; done
    body ${FILES} | cmp - eu/eu/from/${FILES}; touch stop`);
  const begun = renames.stdout.split('<').length - 1;
  expect([renames.ended, renames.stdout.at(-1)]).toEqual([false, '<']);

  await Promise.all(US.map((node) => cluster.serve(node)));
  succeeded(await renames.outcome(), 'the renames');
  const names = async (folder) => (await cluster.sh(`ls -v ${folder}`)).split('\n').filter(Boolean).map(Number);
  const all = Array.from({ length: FILES }, (_, at) => at + 1);
  expect([await names('eu/us/to'), await names('eu/eu/from')]).toEqual([all.slice(0, begun), all.slice(begun)]);
  await cluster.sh(`${BODY}; for n in $(seq ${begun}); do body $n | cmp - eu/us/to/$n; done`);
  await expectClean(cluster);
});
