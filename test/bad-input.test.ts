// Each gets one clear message and a non-zero exit, with no stack trace and nothing changed.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ClusterFile } from '../cluster/file/index.js';
import { sharedCluster } from './cluster.fixture.js';
import { sh, startShell } from './process.fixture.js';
import { scratch } from './scratch.fixture.js';

/** Runs `script` in `cwd`, and checks that nothing under `watched` changes. */
async function refused(cwd, script, exitCode, message, watched = '.') {
  const tree = () => sh(`find ${watched} -xdev -printf '%p %s %T@\\n' | sort`, { cwd });
  const before = await tree();
  const { code, stdout, stderr } = await startShell(script, { cwd, env: { NODE: process.execPath } }).outcome();
  expect({ code, stdout, lines: stderr.trimEnd().split('\n') }).toEqual({
    code: exitCode,
    stdout: '',
    lines: [expect.stringMatching(message)],
  });
  expect(await tree()).toBe(before);
}

describe('with no cluster', () => {
  test.each([
    ['meridianfs serve cluster.yaml', 2, /missing required argument 'NODE'/],
    ['meridianfs status none.yaml', 2, /cannot read none.yaml: there is no such file/],
    ['meridianfs serve wrong.yaml eu-1', 2, /^wrong.yaml:2: unknown key "regoins"; did you mean "regions"\?$/],
    ['meridianfs dev d --regions eu,global', 2, /"global" is the partition that holds \//],
    ['meridianfs dev d --mount m@mars', 2, /names no region; the regions are eu, us, ap/],
    ['meridianfs dev d --rule /home=ue', 2, /names no partition/],
    ['meridianfs dev d --lease 10ms', 2, /^lease: "10ms" is not a time from 1s to 10min/],
    ['meridianfs dev d --mount .', 2, /would cover .*cluster.yaml/],
    ['meridianfs dev d --mount wrong.yaml', 1, /is not a directory/],
    ['meridianfs init d --node a@eu=h.example:1 b@eu=h.example:1', 2, /^address "h.example:1" appears twice$/],
    ['meridianfs umount .', 1, /is not a MeridianFS mount/],
    ['"${MERIDIANFS%main.js}mount-helper.js" c.yaml m -o regoin=eu', 2, /did you mean "region"/],
    [`unshare -rm sh -c 'mount -t tmpfs none /dev; "$MERIDIANFS" dev d --mount m'`, 1, /\/dev\/fuse is missing/],
    // As an ordinary user, with nothing but node on the PATH.
    ['unshare --map-user=1000 env PATH=/none "$NODE" "$MERIDIANFS" dev d --mount m', 1, /fusermount3 is not installed/],
  ])('%s', async (script, exitCode, message) => {
    const folder = scratch();
    writeFileSync(`${folder}/wrong.yaml`, 'format: 1\nregoins: [eu]\n');
    await refused(folder, script, exitCode, message);
  });
});

test('an ordinary user can write a cluster into a folder whose parent may not be listed', async () => {
  const script = `mkdir -p home/ana; chmod 311 home
    unshare --map-user=1000 "$NODE" "$MERIDIANFS" init home/ana --node a@eu=a.example:1; ls home/ana`;
  expect(await sh(script, { cwd: scratch(), env: { NODE: process.execPath } })).toMatch(/^cluster.yaml$/m);
});

describe('with a cluster', () => {
  const cluster = sharedCluster({ mounts: { a: 'eu' }, args: ['--lease=1s'] });
  const refusedHere = (script, exitCode, message, watched = 'cluster/cluster.yaml') =>
    refused(cluster.root, script, exitCode, message, watched);

  test('a directory that another dev is running in', () => refusedHere('meridianfs dev cluster', 1, /is locked/));

  test('a data directory that is locked', () =>
    refusedHere('meridianfs serve cluster/cluster.yaml eu-1', 1, /eu-1 is locked by another process/));

  test('a mount point that is mounted already', () =>
    refusedHere('meridianfs mount cluster/cluster.yaml a', 1, /is busy/));

  test('unmounting what a program is using', async () => {
    await refusedHere('exec 3>a/eu/open; meridianfs umount a', 1, /a is busy/);
    expect(await cluster.sh('ls a/eu')).toBe('open\n');
  });

  test('unmounting a live mount whose control socket has been removed', async () => {
    await cluster.sh('mv /run/meridianfs/$(mountpoint -d a).sock{,.aside}');
    await refusedHere('meridianfs umount a', 1, /a is alive/);
    await cluster.sh('mv /run/meridianfs/$(mountpoint -d a).sock{.aside,}');
  });

  test('a caller with another secret', async () => {
    await cluster.sh('mkdir other; cp cluster/cluster.yaml other; echo not-the-secret-of-this-cluster >other/secret');
    await refusedHere(
      'meridianfs mount other/cluster.yaml other/m --background --log-file log --give-up 2s',
      1,
      /secret/,
      'other',
    );
  });

  test('a stale mount point, which umount then clears', async () => {
    await cluster.kill('mount-1');
    await refusedHere('meridianfs mount cluster/cluster.yaml a', 1, /is a stale mount/);
    await refusedHere('meridianfs umount a', 1, /its process had died: writes that were not synced may be lost/);
    expect(await cluster.sh('ls -A a')).toBe('');
  });

  describe('that has stopped', () => {
    test('an unreachable cluster', async () => {
      await cluster.stop();
      await refusedHere('meridianfs status cluster/cluster.yaml', 1, /cannot reach any node/, '.');
      await refusedHere('meridianfs mount cluster/cluster.yaml new --give-up 1s', 1, /reach/, '.');
    });

    test('other regions than the directory has', () =>
      refusedHere('meridianfs dev cluster --regions eu,us', 2, /has the regions eu, not eu,us/, '.'));

    test('a data directory of another cluster', async () => {
      await cluster.sh(`sed 's/^id: .*/id: other/' cluster/cluster.yaml >cluster/other.yaml`);
      await refusedHere('meridianfs serve cluster/other.yaml eu-1', 1, /belongs to another cluster/, '.');
    });

    test('a data directory with a newer format', async () => {
      const path = cluster.path('cluster/eu-2/manifest.json');
      const manifest = readFileSync(path, 'utf8');
      onTestFinished(() => writeFileSync(path, manifest));
      writeFileSync(path, manifest.replace('"format": 1', '"format": 2'));
      await refusedHere('meridianfs dev cluster', 1, /has format 2, and this version reads format 1/, '.');
    });

    test('a port in use, which dev then does without', async () => {
      const address = () => ClusterFile.read(cluster.file).node('eu-1').address;
      const taken = address();
      const squatter = createServer().listen(Number(taken.split(':')[1]), '127.0.0.1');
      onTestFinished(() => void squatter.close());
      await once(squatter, 'listening');
      await refusedHere('meridianfs serve cluster/cluster.yaml eu-1 --data fresh', 1, /in use/, '.');

      await cluster.start();
      expect(address()).not.toBe(taken);
      expect(await cluster.sh('ls a/eu')).toBe('open\n');
    });
  });
});
