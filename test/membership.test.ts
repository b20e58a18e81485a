import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { reservePorts } from '../cluster/dev/ports.js';
import { ownCluster } from './cluster.fixture.js';
import { expectClean } from './faults.fixture.js';
import { cli, EXECUTABLE, isAlive, Running, succeeded, until } from './process.fixture.js';
import { scratch } from './scratch.fixture.js';
import { syncedWriter } from './writer.fixture.js';

async function freeAddresses(count: number) {
  const { first, release } = await reservePorts(count);
  onTestFinished(() => void release());
  return Array.from({ length: count }, (_, at) => `127.0.0.1:${first + at}`);
}

test('a live node and a dead one are replaced under load; an old cluster file still works, and dev reopens', async () => {
  const cluster = await ownCluster({ mounts: { a: 'eu' } });
  const old = join(cluster.directory, 'old.yaml');
  copyFileSync(cluster.file, old);
  writeFileSync(cluster.file, `${readFileSync(cluster.file, 'utf8')}# My own note.\n`);
  const writes = syncedWriter(cluster, 'a/eu/files');
  await writes.advance();

  for (const [at, address] of (await freeAddresses(2)).entries()) {
    const said = succeeded(await cli('node', 'add', cluster.file, `eu-${4 + at}@eu=${address}`));
    expect(said).toContain(`meridianfs serve ${cluster.file} eu-${4 + at}`);
  }
  await Promise.all([cluster.serve('eu-4'), cluster.serve('eu-5')]);
  await cluster.healthy();

  const pid = cluster.pid('eu-1');
  expect((await cli('node', 'remove', cluster.file, 'eu-1')).stdout).toContain('removed eu-1');
  await until('eu-1 has stopped by itself', () => !isAlive(pid));
  await writes.advance();

  await cluster.kill('eu-2');
  const refused = await cli('node', 'remove', cluster.file, 'eu-3');
  expect([refused.code, refused.stderr]).toEqual([1, expect.stringContaining('cannot remove eu-3')]);
  succeeded(await cli('node', 'remove', cluster.file, 'eu-2'));
  await writes.advance();
  expect(readFileSync(cluster.file, 'utf8')).toContain('# My own note.');

  // Of the nodes that the old file lists, only eu-3 is left. Once the mount has asked it, it may die too.
  const mount = await new Running([EXECUTABLE, 'mount', old, cluster.path('b')]).ready();
  onTestFinished(() => mount.kill());
  await cluster.kill('eu-3');
  await writes.advance();
  await writes.finishAndCheck('b/eu/files');
  succeeded(await mount.stop());

  await cluster.stop();
  await cluster.start();
  await expectClean(cluster);
  const { nodes, partitions } = await cluster.status();
  const replicas = partitions.map(({ replicas }) => replicas.map(({ node }) => node).sort());
  expect([nodes.map(({ name }) => name), ...replicas]).toEqual(Array(3).fill(['eu-3', 'eu-4', 'eu-5']));
  await cluster.sh('seq 9999 | cmp - a/eu/files/1');
});

test('in a cluster with an authority, a new node starts from the folder that node add wrote', async () => {
  const folder = scratch();
  const file = join(folder, 'cluster.yaml');
  const [first, second] = await freeAddresses(2);
  const serve = (...args) => {
    const node = new Running([EXECUTABLE, 'serve', ...args]);
    onTestFinished(() => node.kill());
    return node.ready();
  };
  succeeded(await cli('init', folder, '--node', `eu-1@eu=${first}`));
  await serve(file, 'eu-1');

  const text = readFileSync(file, 'utf8');
  const bad = await cli('node', 'add', file, `eu-2@eu=${second}`, '--capacity=plenty');
  expect([bad.code, readFileSync(file, 'utf8')]).toEqual([2, text]);

  const [out, data] = [join(folder, 'out'), join(folder, 'second')];
  const said = succeeded(await cli('node', 'add', file, `eu-2@eu=${second}`, `--out=${out}`, `--data=${data}`));
  expect(said).toMatch(/issued .*node-eu-2\.crt\n.*votes in global, votes in eu/);
  await serve(join(out, 'cluster.yaml'), 'eu-2');
  const { partitions } = JSON.parse(succeeded(await cli('status', file, '--json', '--wait=90s')));
  expect(partitions[1].replicas.map(({ role }) => role).sort()).toEqual(['primary', 'voter']);

  const regions = ['region: &home eu', 'region: *home'];
  writeFileSync(
    file,
    readFileSync(file, 'utf8').replace(/region: eu/g, (same) => regions.shift() ?? same),
  );
  const refused = await cli('node', 'remove', file, 'eu-1');
  expect([refused.code, refused.stderr]).toEqual([2, expect.stringContaining('cannot be edited')]);
  expect((await cli('status', file)).stdout).not.toContain('being removed');
});
