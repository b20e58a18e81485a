import { expect, test } from 'vitest';
import { ownCluster, sharedCluster } from './cluster.fixture.js';
import { cli, succeeded } from './process.fixture.js';

const cluster = sharedCluster({ mounts: { a: 'eu', b: 'eu' } });
const run = async (...args) => succeeded(await cli(...args));
const snapshot = (verb, ...args) => run('snapshot', verb, cluster.file, ...args);

/** Names, types, modes, owners, link counts, times, sizes on disk, contents and extended attributes. */
const describeTree = (top) => `cd ${top}
  find . -printf '%p %y %m %U %G %n %T@ %s %b %l\\n' | sort
  find . -type f -size -20M | sort | xargs sha256sum
  find . | sort | xargs getfattr -h -d -m -`;

let original;

test('a snapshot shows on another mount what one had just written, and cp -a brings it back', async () => {
  await cluster.sh(`mkdir -p a/eu/tree/sub; cd a/eu/tree
    head -c 3000000 /dev/urandom >big; echo small >sub/small; ln big sub/hard; ln -s ../big sub/soft; mkfifo pipe
    setfattr -n user.colour -v red big; setfacl -m u:7:r sub/small; chown 3:4 sub; chmod 4750 big
    echo end | dd of=sparse bs=1M seek=900 status=none`);
  original = await cluster.sh(describeTree('a/eu/tree'));
  expect(await snapshot('create', 'one')).toBe('one\n');
  await cluster.sh('rm -r a/eu/tree');
  expect(await cluster.sh(describeTree('b/.snapshots/one/eu/tree'))).toBe(original);
  expect(await cluster.sh('ls -A b; ls b/.snapshots')).toBe('eu\none\n');
  expect(await snapshot('list')).toMatch(/^one {2}\d{4}-\d\d-\d\dT[\d:]{8}Z\n$/);

  await cluster.sh('cp -a b/.snapshots/one/eu/tree b/eu/back; cmp b/eu/back/big a/.snapshots/one/eu/tree/big');
  const withoutSpace = (text) => text.replace(/^(\.\/sparse .*) \d+ $/m, '$1');
  expect(withoutSpace(await cluster.sh(describeTree('a/eu/back')))).toBe(withoutSpace(original));
  await cluster.sh('rm -r b/eu/back');
});

test('a snapshot refuses every change, and so does a name that is taken or not valid', async () => {
  const errors = await cluster.sh(`cd a/.snapshots/one/eu/tree
    { : >>big; touch new; rm big; chmod 777 sub; mv big other; } 2>&1 | grep -c 'Read-only file system' || true`);
  expect(errors).toBe('5\n');
  expect(await cli('snapshot', 'create', cluster.file, 'one')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/already/),
  });
  expect(await cli('snapshot', 'create', cluster.file, 'a/b')).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/slash/),
  });
});

test('a backup fills an empty cluster, unless a byte of it is wrong', async () => {
  const directory = cluster.path('backup');
  await run('backup', cluster.file, 'one', directory);
  expect(JSON.parse(await run('backup', cluster.file, 'one', directory, '--json')).sentBytes).toBe(0);
  const empty = await ownCluster({ mounts: { m: 'eu' } });
  await cluster.sh(
    'cp -r backup broken; printf XYZW | dd of=broken/000001.pack bs=1 seek=2000000 conv=notrunc status=none',
  );
  expect(await cli('restore', empty.file, cluster.path('broken'))).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/damaged/),
  });
  expect(await run('restore', empty.file, directory, '--check', '--run', '000001')).toMatch(/^intact one \(run 1, /);
  expect(await run('restore', empty.file, directory)).toMatch(/^restored one \(run 2, taken [\d-]{10}T[\d:]{8}Z\): /);
  expect(await empty.sh(describeTree('m/eu/tree'))).toBe(original);
});

test('deleting the last snapshot of removed data gives the space back', async () => {
  const usedBytes = async () => Number(await cluster.sh('du -scb cluster/eu-*/blocks | tail -1 | cut -f1'));
  await run('gc', cluster.file);
  expect(await run('fsck', cluster.file)).toMatch(/^clean: 2 inodes, \d+ blocks, 1 snapshot\n$/);
  const before = await usedBytes();
  await cluster.sh('cat a/.snapshots/one/eu/tree/sub/small');
  await snapshot('delete', 'one');
  await cluster.sh('test ! -e a/.snapshots/one/eu/tree/sub/small; test -z "$(ls b/.snapshots)"');
  expect(await run('gc', cluster.file)).toMatch(/^removed \d+ blocks, freed 8\.\d MiB\n$/);
  expect(before - (await usedBytes())).toBeGreaterThan(8_000_000);
});

test('fsck exits 1 when every copy of a block is corrupt', async () => {
  await cluster.sh(`yes MARKED | head -c 900000 | dd of=a/eu/f bs=1M iflag=fullblock conv=fsync status=none || true
    until [ "$(grep -rl MARKED cluster/eu-*/blocks | wc -l)" = 3 ]; do sleep 0.1; done
    for file in $(grep -rl MARKED cluster/eu-*/blocks); do
      printf X | dd of=$file bs=1 seek=$(grep -m1 -abo MARKED $file | cut -d: -f1) conv=notrunc status=none
    done`);
  const { code, stdout } = await cli('fsck', cluster.file);
  expect(stdout).toMatch(/damage: partition eu: block \S+ of inode \d+ has no good copy/);
  expect(code).toBe(1);
});

test('a backup then finishes without that block, and exits 1', async () => {
  const directory = cluster.path('lacking');
  expect(await cli('backup', cluster.file, directory)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/finished, but lacks 1 block.*meridianfs fsck/),
  });
  expect(await cli('restore', cluster.file, directory, '--check')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^incomplete /),
  });
});
