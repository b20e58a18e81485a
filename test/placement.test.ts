import { expect, test } from 'vitest';
import { sharedCluster } from './cluster.fixture.js';
import { cli, succeeded, until } from './process.fixture.js';

const cluster = sharedCluster({ regions: ['eu', 'us'], mounts: { a: 'eu', b: 'us' } });
const place = (path, ...args) => cli('place', cluster.path(path), ...args);

const COMPILE = `
  cd a/eu/work/src
  until [ -e ../../stop ]; do
    for n in 1 2 3; do echo "int f$n(void) { return $n; }" >f$n.c; cc -c f$n.c; done
    echo 'int f1(void), f2(void), f3(void); int main(void) { return f1() + f2() + f3() - 6; }' >main.c
    cc -o next main.c f?.o && mv next program && ./program
    echo built >>../../builds
  done`;

// One connection holds its transaction, and so its locks, until it is told to stop.
const WRITE = `
  { echo 'create table t(n, pad); begin exclusive;'
    n=0
    until [ -e a/eu/stop ]; do n=$((n + 1)); echo "insert into t values($n, randomblob(20000));"; sleep 0.05; done
    echo "commit; select count(*) = $n from t;"
  } | sqlite3 -bail -cmd 'pragma cache_size = 2' a/eu/work/db`;

test('a compile and a locked SQLite writer run through moves with no error', async () => {
  await cluster.sh('mkdir -p a/eu/work/src; touch a/eu/builds');
  const builds = async () => Number(await cluster.sh('wc -l <a/eu/builds'));
  const rival = () => cluster.sh("sqlite3 b/eu/work/db 'select count(*) from t' 2>&1 || true");
  const running = Promise.all([cluster.sh(COMPILE), cluster.sh(WRITE)]);
  const moving = async () => {
    await until('the writer has its lock', async () => (await cluster.sh('stat -c %s a/eu/work/db || true')) > 40_000);
    for (const partition of ['us', 'global']) {
      const before = await builds();
      expect(succeeded(await place('a/eu/work', partition))).toContain(`is pinned to ${partition}`);
      expect((await cluster.info('b/eu/work/db')).partition).toBe(partition);
      expect(await rival()).toContain('database is locked');
      await until('a build has run through the move', async () => (await builds()) > before);
    }
  };
  const [[, committed]] = await Promise.all([running, moving().finally(() => cluster.sh('touch a/eu/stop'))]);
  expect(committed).toBe('1\n');
  expect(await cluster.sh("b/eu/work/src/program && sqlite3 b/eu/work/db 'pragma integrity_check'")).toBe('ok\n');
  expect((await cluster.info('b/eu/work/src/program')).partition).toBe('global');
  succeeded(await cli('fsck', cluster.file), 'fsck');
});

test('place refuses what it cannot do, and suggests and unpins', async () => {
  await cluster.sh('mkdir b/eu/far; dd if=/dev/zero of=b/eu/far/f bs=1 count=120 oflag=sync status=none');
  expect(await place('a/eu/far', 'mars')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('no partition "mars"'),
  });
  expect(await place('a/eu/none', 'us')).toMatchObject({ code: 1, stderr: expect.stringContaining('does not exist') });
  expect(succeeded(await place('a', '--suggest'))).toMatch(/a\/eu\/far +eu +us .* requests from us/);
  expect(succeeded(await place('a/eu/far', '--unpin'))).toContain('was not pinned');
});
