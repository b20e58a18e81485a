import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, expect, vi } from 'vitest';
import { LiveTopology } from '../index.js';
import { loggerOf } from '../simulated/logger.js';
import { RealNetwork, secretCredentials } from './index.js';

export const SECRET = 'a secret for these tests alone';

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'meridianfs-runtime-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export const until = (condition) => vi.waitUntil(condition, { timeout: 60_000, interval: 2 });

export const identity = (name, role = 'node', region = 'eu') => ({ role, name, region, readOnly: false });

/** A receiver that keeps what it hears. */
export function inbox() {
  const box = {
    messages: [],
    reasons: [],
    message: (bytes) => void box.messages.push(bytes),
    closed: (reason) => void box.reasons.push(reason),
    texts: () => box.messages.map(String),
  };
  return box;
}

/** Serves "echo", and returns the callers that it has accepted. */
export function echo(network, roles = ['node', 'mount', 'admin']) {
  const callers = [];
  network.listen('echo', roles, (connection, caller) => {
    callers.push(caller);
    return { message: (bytes) => connection.send(bytes), closed() {} };
  });
  return callers;
}

/** Calls "echo" once, and returns 'answered' or why the connection closed. */
export async function attempt(network, node, options = {}) {
  const box = inbox();
  const connection = network.connect(node, 'echo', box, options);
  connection.send(Buffer.from('answered'));
  await until(() => box.messages.length + box.reasons.length > 0);
  connection.close();
  return box.texts()[0] ?? box.reasons[0];
}

/** Real networks on loopback ports, closed when the test ends. */
export class Testbed {
  topology = new LiveTopology({ version: 0, regions: [], nodes: [], partitions: [], rules: [] });
  logs = [];
  fatals = [];
  private networks = [];

  constructor() {
    onTestFinished(async () => {
      await Promise.all(this.networks.map((network) => network.close()));
      expect(this.fatals).toEqual([]);
    });
  }

  /** `who` is credentials, or an identity that knows the secret. */
  client(who, options = {}) {
    const network = new RealNetwork({
      clusterId: 'ours',
      credentials: who.identity ? who : secretCredentials(SECRET, who),
      topology: this.topology,
      log: loggerOf((_level, fields, message) => this.logs.push(`${message} ${JSON.stringify(fields)}`)),
      fatal: (error) => this.fatals.push(error),
      ...options,
    });
    this.networks.push(network);
    return network;
  }

  async node(who, options = {}) {
    const network = this.client(who, options);
    const port = await network.bind('127.0.0.1:0');
    const { name, region } = who.identity ?? who;
    this.announce(name, port, region);
    return Object.assign(network, { portNumber: port });
  }

  announce(name, port, region = 'eu') {
    const { current } = this.topology;
    const others = current.nodes.filter((node) => node.name !== name);
    const nodes = [...others, { name, region, address: `127.0.0.1:${port}` }];
    this.topology.update({ ...current, version: current.version + 1, nodes });
  }

  logged(pattern) {
    return until(() => this.logs.some((line) => pattern.test(line)));
  }
}
