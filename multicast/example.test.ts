// Runs the example in the manual as a user would: outside the project, against the package's compiled export.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { transform } from 'esbuild';
import { expect, it } from 'vitest';
import { temporaryFolder } from '../runtime/real/testbed.fixture.js';
import { createMember, createSimulation } from './index.js';

const PROJECT = fileURLToPath(new URL('..', import.meta.url));

async function freePorts(count: number) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => (server.address() as AddressInfo).port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

it("delivers the message of the manual's example at every member, on real sockets and disks", async () => {
  const [, source] = /```ts\n(.*?)```/s.exec(readFileSync(join(PROJECT, 'docs/multicast.md'), 'utf8'));
  const folder = temporaryFolder();
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(PROJECT, join(folder, 'node_modules/meridianfs'));
  writeFileSync(join(folder, 'example.mjs'), (await transform(source, { loader: 'ts' })).code);

  const argv = ['example.mjs', ...(await freePorts(4)).map(String)];
  const { stdout } = await promisify(execFile)(process.execPath, argv, { cwd: folder, timeout: 100_000 });

  const lines = stdout.trim().split('\n').sort();
  const [timestamp] = /\d+$/.exec(lines[0]);
  expect(lines).toEqual(['a1', 'a2', 'a3', 'b1'].map((node) => `${node} delivered hello at ${timestamp}`));
});

it("gives a library's user the simulator", async () => {
  const sim = await createSimulation({ seed: 1 });
  const delivered = [];
  const member = createMember('primcast', {
    runtime: sim.spawn('a1', { region: 'here' }),
    group: 'a',
    groups: [{ name: 'a', voters: ['a1'], learners: [] }],
    application: { deliver: ({ payload }) => delivered.push(`${payload}`), primaryChanged() {}, needsCheckpoint() {} },
  });
  await sim.run(member.start(undefined));
  member.multicast({ destinations: ['a'], keys: [], payload: Buffer.from('hello') });
  await sim.runUntil(() => delivered.length > 0);
  expect(delivered).toEqual(['hello']);
});
