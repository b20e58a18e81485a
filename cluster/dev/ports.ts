// Free loopback ports for a cluster on one machine. They lie below the range that the kernel gives to outgoing
// connections, so that a dead node's port is still free when it comes back.
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type ListenOptions, type Server } from 'node:net';
import { UserError } from '../../runtime/errors.js';

export const LOOPBACK = '127.0.0.1';
export const PORTS_IN_BLOCK = 128;
const FIRST_PORT = 20_480;
const BLOCKS = 96;

export interface PortBlock {
  readonly first: number;
  release(): void;
}

async function tryListen(options: ListenOptions): Promise<Server | undefined> {
  const server = createServer((socket) => socket.destroy()).listen(options);
  return once(server, 'listening').then(
    () => server,
    () => undefined,
  );
}

async function areFree(first: number, count: number): Promise<boolean> {
  for (let port = first; port < first + count; port++) {
    const server = await tryListen({ host: LOOPBACK, port });
    if (!server) return false;
    await once(server.close(), 'close');
  }
  return true;
}

/** `count` ports in a row that no other cluster will choose until they are released; from `preferred` if it can. */
export async function reservePorts(count: number, preferred?: number): Promise<PortBlock> {
  const offset = randomInt(BLOCKS);
  const blocks = Array.from(
    { length: BLOCKS },
    (_, index) => FIRST_PORT + ((index + offset) % BLOCKS) * PORTS_IN_BLOCK,
  );
  for (const first of [...blocks.filter((each) => each === preferred), ...blocks]) {
    // An abstract socket belongs to the network namespace, as ports do, and vanishes with its process.
    const claim = await tryListen({ path: `\0meridianfs-ports-${first}` });
    if (claim && (await areFree(first, count))) return { first, release: () => claim.close() };
    claim?.close();
  }
  throw new UserError(`found no ${count} free ports in a row on ${LOOPBACK} from ${FIRST_PORT} up`);
}
