// Real processes and mounts of one region, under the faults that a machine can have.
import { closeSync, openSync, readdirSync, readFileSync, rmSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { sharedCluster } from './cluster.fixture.js';
import { doomedWriter, expectClean } from './faults.fixture.js';
import { cli, isAlive, signal, succeeded, until } from './process.fixture.js';
import { syncedWriter } from './writer.fixture.js';

const NODES = ['eu-1', 'eu-2', 'eu-3'];
const cluster = sharedCluster({ mounts: { a: 'eu', b: 'eu' }, args: ['--lease=4s', '--give-up=5min'] });

const copiesOf = async (path) => (await cluster.info(path)).blocks.flatMap(({ copies }) => copies);

/** A file of one block that can be found on the nodes' disks, once all three have it. */
async function markedFile(marker: string) {
  await cluster.sh(
    `seq -f '${marker} %g' 3000 | tee ${marker} | dd of=a/eu/${marker} bs=1M iflag=fullblock conv=fsync status=none`,
  );
  await until('every node has the block', () => NODES.every((node) => placesOf(node, marker).length === 1));
}

function placesOf(node: string, marker: string) {
  const folder = join(cluster.directory, node, 'blocks/segments');
  return readdirSync(folder).flatMap((name) => {
    const offset = readFileSync(join(folder, name)).indexOf(`${marker} 1500\n`);
    return offset < 0 ? [] : [{ path: join(folder, name), offset }];
  });
}

function flipByte(node: string, marker: string) {
  const [{ path, offset }] = placesOf(node, marker);
  const descriptor = openSync(path, 'r+');
  writeSync(descriptor, Buffer.from([marker.charCodeAt(0) ^ 1]), 0, 1, offset);
  closeSync(descriptor);
}

test('killing each node in turn, and wiping the last, gives a writer no error and loses nothing', async () => {
  const writes = syncedWriter(cluster, 'a/eu/turns');
  for (const node of NODES) {
    await writes.advance();
    await cluster.kill(node);
    await writes.advance();
    if (node === 'eu-3') rmSync(join(cluster.directory, node), { recursive: true });
    await cluster.serve(node);
    succeeded(await cli('status', cluster.file, `--node=${node}`, '--wait=90s'));
  }
  await writes.finishAndCheck('b/eu/turns');
  await expectClean(cluster);
  expect(await copiesOf('b/eu/turns/1')).toContainEqual(expect.objectContaining({ holder: 'eu-3', state: 'present' }));
});

test('a flipped byte is never read: the block comes from another copy, and the bad ones are replaced', async () => {
  await markedFile('flipped');
  // The holders are listed in the order that a reader tries them.
  const spoiled = (await copiesOf('a/eu/flipped')).slice(0, 2).map(({ holder }) => holder);
  for (const node of spoiled) flipByte(node, 'flipped');
  await cluster.sh('cmp flipped b/eu/flipped');
  await until('both have a good copy again', () => spoiled.every((node) => placesOf(node, 'flipped').length > 0));
  await expectClean(cluster);
});

test('a block whose copies are all bad gives EIO, and none of its bytes', async () => {
  await markedFile('ruined');
  for (const node of NODES) flipByte(node, 'ruined');
  const { code, stderr } = await cluster.background('cat b/eu/ruined >salvage').outcome();
  expect([code, stderr]).toEqual([1, 'cat: b/eu/ruined: Input/output error\n']);
  const [salvage, original] = ['salvage', 'ruined'].map((name) => readFileSync(cluster.path(name), 'latin1'));
  expect(original.slice(0, original.indexOf('ruined 1500')).startsWith(salvage)).toBe(true);
  expect((await cli('fsck', cluster.file)).stdout).toMatch(/damage: .* has no good copy/);
  await cluster.sh('rm a/eu/ruined; sync a/eu');
  await until('the file is gone for good', async () => (await cli('fsck', cluster.file)).code === 0);
});

test('without a quorum a call waits, says why, can be interrupted, and fails with EIO in the end', async () => {
  const log = cluster.path('hasty.log');
  const hasty = await cluster.mount('hasty', '--give-up=3s', '--no-cache', `--log-file=${log}`);
  await cluster.sh('mkdir a/eu/one b/eu/other; sync a/eu/one b/eu/other; ls hasty/eu');
  await Promise.all([cluster.kill('eu-1'), cluster.kill('eu-2')]);

  const write = (path) => `echo kept | dd of=${path} conv=fsync status=none`;
  const patient = cluster.background(write('a/eu/one/f'));
  const interrupted = cluster.background(`timeout -s INT 1 sh -c '${write('b/eu/other/f')}'`);
  const { code, stderr } = await cluster.background(write('hasty/eu/f')).outcome();
  expect([code, stderr]).toEqual([1, expect.stringContaining('Input/output error')]);
  expect((await interrupted.outcome()).code).toBe(124);
  await until('the log says why', () =>
    readFileSync(join(cluster.directory, 'log/mount-1.log'), 'utf8').includes('no primary in reach'),
  );
  expect(readFileSync(log, 'utf8')).toContain('a call gave up waiting for the cluster');
  expect(patient.ended).toBe(false);

  await Promise.all([cluster.serve('eu-1'), cluster.serve('eu-2')]);
  succeeded(await patient.outcome());
  expect(await cluster.sh('cat b/eu/one/f')).toBe('kept\n');
  await hasty.stop();
});

test('killing a mount loses nothing that was synced, and another mount goes on in its directory', async () => {
  const writes = doomedWriter(cluster, 'b/eu/doomed');
  await writes.advance();
  await cluster.kill('mount-2');
  await writes.ended();
  await writes.check('a/eu/doomed');
  await cluster.sh('echo next >a/eu/doomed/unsynced; sync a/eu/doomed/unsynced');
  await expectClean(cluster);
});

test('killing everything at once loses nothing that was synced', async () => {
  const writers = ['a/eu/blackout', 'a/blackout'].map((folder) => doomedWriter(cluster, folder));
  await Promise.all(writers.map((writes) => writes.advance()));
  const pids = [cluster.dev.pid, ...[...NODES, 'mount-1'].map((name) => cluster.pid(name))];
  // Frozen first, so that none sees another go.
  for (const how of ['SIGSTOP', 'SIGKILL'] as const) for (const pid of pids) signal(pid, how);
  await until('all have ended', () => !pids.some(isAlive));
  await Promise.all(writers.map((writes) => writes.ended()));

  await cluster.start({ mounts: { c: 'eu' } });
  await writers[0].check('c/eu/blackout');
  await writers[1].check('c/blackout');
  await expectClean(cluster);
});
