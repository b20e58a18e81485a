// Real programs on real mounts of three regions. The tests build on each other's files, in order.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { sharedCluster } from './cluster.fixture.js';
import { PROJECT, until } from './process.fixture.js';
import { syncedWriter } from './writer.fixture.js';

const cluster = sharedCluster({
  regions: ['eu', 'us', 'ap'],
  mounts: { a: 'eu', b: 'ap' },
  args: ['--rule=/teams/us=us'],
});

/** Every name, mode, size, modification time and byte. */
const fingerprint = (folder) =>
  cluster.sh(
    `cd ${folder}; find . -type f -printf '%p %m %s %T@\\n' | sort; find . -type f | sort | xargs cat | sha256sum`,
  );

/** What a rename takes to another partition follows in the background. */
function expectPlaced(path, wanted) {
  return until(`${path} is in ${wanted}`, async () => (await cluster.info(path)).partition === wanted);
}

test('LevelDB builds, and a program linked against it runs', async () => {
  const output = await cluster.sh(
    `cp -r "$SOURCES" a/eu/leveldb; cd a/eu/leveldb
    chmod +x build_detect_platform; rm db/c.cc
    make -s -j2 OPT=-O0 out-static/libleveldb.a >&2
    cat >try.cc <<'END'
#include <iostream>
#include "leveldb/db.h"
int main() {
  leveldb::DB* db;
  leveldb::Options options;
  options.create_if_missing = true;
  if (!leveldb::DB::Open(options, "try.db", &db).ok()) return 1;
  std::string value;
  leveldb::StringValueSink sink(&value);
  db->Get({}, "runs", &sink);
  db->Put({}, "runs", value + "x");
  delete db;
  std::cout << "[" << value << "]";
}
END
    g++ -Iinclude try.cc out-static/libleveldb.a -pthread $(sed -n 's/^PLATFORM_LIBS=//p' build_config.mk) -o try
    ./try; ./try; cd ../../../b/eu/leveldb; ./try`,
    { env: { SOURCES: join(PROJECT, 'node_modules/classic-level/deps/leveldb/leveldb-1.20') }, timeoutMs: 240_000 },
  );
  expect(output).toBe('[][x][xx]');
}, 250_000);

test('git commits in one region, and clones and checks in another', async () => {
  const output = await cluster.sh(
    `git -C a/eu/leveldb init -q; git -C a/eu/leveldb add db table include
    git -C a/eu/leveldb -c user.name=Test -c user.email=test@example.com commit -qm 'Add the sources'
    git clone -q b/eu/leveldb b/ap/clone
    git -C b/ap/clone fsck --strict --full
    diff -r a/ap/clone/db a/eu/leveldb/db
    git -C a/ap/clone status --porcelain; git -C a/ap/clone log --format=%s`,
    { env: { GIT_CONFIG_GLOBAL: '/dev/null' } },
  );
  expect(output).toBe('Add the sources\n');
});

test('a tree moves between partitions by renaming, and is the same after a restart', async () => {
  const before = await fingerprint('a/eu/leveldb');
  const inode = await cluster.sh('stat -c %i a/eu/leveldb');
  // mv would fall back to copying on EXDEV, and the inode number would change.
  await cluster.sh(
    'mv a/eu/leveldb a/us/leveldb; mv b/us/leveldb b/leveldb; test ! -e a/eu/leveldb -a ! -e a/us/leveldb',
  );
  expect(await cluster.sh('stat -c %i a/leveldb')).toBe(inode);
  await expectPlaced('b/leveldb', 'global');
  await expectPlaced('b/leveldb/db/db_impl.cc', 'global');

  await cluster.sh('echo unsynced >a/eu/last');
  await cluster.stop();
  await cluster.start({ mounts: { a: 'eu', b: 'us' } });
  expect(await fingerprint('b/leveldb')).toBe(before);
  expect(await cluster.sh('cat b/eu/last')).toBe('unsynced\n');
});

test("each execution mode's counter moves when it should", async () => {
  const moved = async (script) => {
    const before = (await cluster.stats('a')).modes;
    await cluster.sh(script);
    const after = (await cluster.stats('a')).modes;
    return Object.keys(after).filter((mode) => after[mode] > before[mode]);
  };
  const writing = async (script) => (await moved(script)).filter((mode) => mode !== 'readOnly');
  await cluster.sh('echo hello >b/us/news; mkdir b/teams');
  expect(await moved('stat a/us/news')).toEqual(['readOnly']);
  expect(await writing('echo hello >a/eu/file; sync a/eu/file')).toEqual(['singlePartition']);
  const placed = await writing('mkdir a/teams/us');
  expect([placed.includes('uncoordinated'), placed.includes('coordinated')]).toEqual([true, false]);
  expect(await writing('mv a/eu/file a/ap/file')).toContain('coordinated');
  await expectPlaced('a/teams/us', 'us');
  await expectPlaced('b/ap/file', 'ap');
});

test('info shows where the copies of a block are', async () => {
  await cluster.sh('head -c 1500000 /dev/urandom >a/eu/large; sync a/eu/large');
  await until('every copy is there', async () => {
    const { blocks } = await cluster.info('b/eu/large');
    expect(blocks.length).toBeGreaterThan(1);
    const holders = ({ copies }) => copies.filter(({ state }) => state === 'present').map(({ holder }) => holder);
    return blocks.every((block) => holders(block).sort().join() === 'eu-1,eu-2,eu-3');
  });
  expect(await cluster.sh('meridianfs info b/eu/large')).toMatch(/^partition +eu$[^]*eu-[123]/m);
});

test("killing a partition's primary during writes gives a pause, no error, and no loss", async () => {
  const primary = await cluster.primaryOf('eu');
  const writes = syncedWriter(cluster, 'a/eu/killed');
  await writes.advance();
  await cluster.kill(primary);
  await writes.advance();
  await writes.finishAndCheck('b/eu/killed');

  const status = await cluster.status();
  expect(status.problems).toContainEqual(expect.stringContaining(`node ${primary} is down`));
  expect([primary, null]).not.toContain(status.partitions[1].primary);
  expect(cluster.dev.stderr).toContain(`${primary} was killed by SIGKILL`);
  await cluster.serve(primary);
  await cluster.healthy();
});
