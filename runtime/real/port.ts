import type { AddressInfo, Server, Socket } from 'node:net';
import { messageOf, UserError } from '../errors.js';
import { RefusedError, type Caller } from '../network.js';
import type { Logger } from '../runtime.js';
import { isLoopback, parseAddress, resolveHost } from './address.js';
import type { Credentials, Secured } from './credentials.js';
import { GrpcAcceptor } from './grpc-lane.js';
import { authenticate, refuse } from './handshake.js';
import { socketLane } from './lane.js';
import type { Allowance, Link } from './link.js';
import type { Services } from './services.js';

export interface Limits {
  /** A caller is a role and a name. */
  readonly connectionsPerCaller: number;
  /** Unsent and half-received bytes, over all of a caller's connections. */
  readonly bytesPerCaller: number;
  /** Sockets that have not finished the handshake. One more evicts the oldest. */
  readonly strangers: number;
  readonly handshakeMs: number;
}

const DEFAULT_LIMITS: Limits = {
  connectionsPerCaller: 1024,
  bytesPerCaller: 256 << 20,
  strangers: 256,
  handshakeMs: 10_000,
};

const MAX_REFUSALS_LOGGED_A_SECOND = 20;

export interface PortOptions {
  readonly clusterId: string;
  readonly credentials: Credentials;
  readonly log: Logger;
  readonly limits?: Partial<Limits>;
}

interface Account extends Allowance {
  connections: number;
}

/** The same for a TLS socket and for the bare one beneath it. */
function endsOf(socket: Socket): string {
  return `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
}

/** A node's listening port: turns sockets into links, or turns them away. */
export class Port {
  private readonly limits: Limits;
  private readonly server: Server;
  private readonly grpc = new GrpcAcceptor();
  private readonly strangers = new Map<string, { socket: Socket; timer: NodeJS.Timeout }>();
  private readonly accounts = new Map<string, Account>();
  private refusals = { second: 0, count: 0 };

  constructor(
    private readonly options: PortOptions,
    private readonly services: Services,
    private readonly newLink: (peer: string, service: string, allowance: Allowance) => Link,
  ) {
    this.limits = { ...DEFAULT_LIMITS, ...options.limits };
    this.server = options.credentials.createServer(
      (secured) => void this.admit(secured),
      (socket, reason) => this.logRefusal({ from: socket.remoteAddress, reason }),
    );
    this.server.prependListener('connection', (socket: Socket) => this.watchStranger(socket));
  }

  async open(address: string): Promise<number> {
    const { host, port } = parseAddress(address);
    if (this.options.credentials.mac && !isLoopback(host)) {
      throw new UserError(`a cluster with a shared secret listens on loopback only, not on ${host}; use certificates`);
    }
    try {
      const ip = await resolveHost(host);
      await new Promise<void>((resolve, reject) => this.server.once('error', reject).listen(port, ip, resolve));
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code === 'EADDRINUSE') throw new UserError(`cannot listen on ${address}: the port is in use`);
      if (code === 'EADDRNOTAVAIL') throw new UserError(`cannot listen on ${address}: not an address of this machine`);
      throw new UserError(`cannot listen on ${address}: ${messageOf(error)}`);
    }
    this.server.on('error', (err) => this.options.log.warn({ err }, 'cannot accept a connection'));
    return (this.server.address() as AddressInfo).port;
  }

  stopAccepting(): void {
    this.server.close();
    for (const ends of this.strangers.keys()) this.forgetStranger(ends)?.destroy();
  }

  close(): void {
    this.grpc.close();
  }

  private watchStranger(socket: Socket): void {
    const ends = endsOf(socket);
    this.forgetStranger(ends)?.destroy();
    const [oldest] = this.strangers.keys();
    if (oldest && this.strangers.size >= this.limits.strangers) this.forgetStranger(oldest)?.destroy();
    const timer = setTimeout(() => this.forgetStranger(ends)?.destroy(), this.limits.handshakeMs);
    this.strangers.set(ends, { socket, timer });
    socket.setNoDelay(true).on('error', () => undefined);
    socket.once('close', () => this.strangers.get(ends)?.socket === socket && this.forgetStranger(ends));
  }

  private forgetStranger(ends: string): Socket | undefined {
    const stranger = this.strangers.get(ends);
    clearTimeout(stranger?.timer);
    this.strangers.delete(ends);
    return stranger?.socket;
  }

  private async admit(secured: Secured): Promise<void> {
    const { socket } = secured;
    const from = socket.remoteAddress;
    let known = secured.peer;
    socket.on('error', () => undefined);
    try {
      const { hello, caller, welcome } = await authenticate(secured, this.options.credentials, this.options.clusterId);
      known = caller;
      const serve = this.services.admit(hello.service, caller);
      if (socket.destroyed) return;
      const link = this.linkFor(caller, hello.service);
      this.forgetStranger(endsOf(socket));
      link.trust(secured);
      serve(link);
      await welcome();
      if (socket.destroyed || link.hasEnded) return;
      if (hello.bulk) link.attach(socketLane(socket, link));
      else this.grpc.accept(socket, hello.nonce.toString('hex'), link, (lane) => link.attach(lane));
    } catch (error) {
      const reason = messageOf(error);
      const fields = { from, role: known?.role, caller: known?.name, reason };
      // A probe that connects and leaves is not news.
      if (socket.bytesRead > 0 || error instanceof RefusedError) this.logRefusal(fields);
      refuse(socket, reason, !(error instanceof RefusedError));
    }
  }

  private linkFor({ role, name }: Caller, service: string): Link {
    const key = `${role} ${name}`;
    const account = this.accounts.get(key) ?? { connections: 0, bytes: this.limits.bytesPerCaller };
    if (account.connections >= this.limits.connectionsPerCaller) {
      throw new Error(`the ${key} already has ${account.connections} connections`);
    }
    account.connections++;
    this.accounts.set(key, account);
    const link = this.newLink(name, service, account);
    void link.ended.then(() => --account.connections === 0 && this.accounts.delete(key));
    return link;
  }

  private logRefusal(fields: object): void {
    const second = Math.floor(performance.now() / 1000);
    if (second !== this.refusals.second) this.refusals = { second, count: 0 };
    if (++this.refusals.count <= MAX_REFUSALS_LOGGED_A_SECOND) this.options.log.warn(fields, 'refused a caller');
  }
}
