import { Packet } from '../../proto/generated/primcast.js';
import { MalformedError } from '../../proto/wire.js';
import type { Connection, Listener, NodeRuntime, Receiver } from '../../runtime/index.js';
import { wellFormed, WINDOW_BYTES } from './limits.js';
import { FORMAT_VERSION } from './tuning.js';

const FIRST_BACKOFF_MS = 20;
const MAX_BACKOFF_MS = 500;
/** Packets for a member that does not read are dropped beyond this. */
const MAX_QUEUED_BYTES = 3 * WINDOW_BYTES;

export interface Address {
  readonly group: string;
  readonly node: string;
}

export interface LinkEvents {
  packet(from: Address, packet: Packet): void;
  /** The other member has connected to this one. */
  greeted(from: Address): void;
  closed(peer: Address, opener: 'self' | 'peer'): void;
}

interface Link extends Address {
  outgoing?: Connection;
  incoming?: Connection;
  backoffMs: number;
  retryAtMs: number;
  unansweredSinceMs?: number;
}

/**
 * Connections to other members. An answer travels on the connection that brought the question, so the side that
 * asks can tell when a connection has gone silent. Any packet may be lost: the protocol repeats what matters.
 */
export class Links {
  private readonly links = new Map<string, Map<string, Link>>();
  private listener: Listener | undefined;
  private closed = false;

  constructor(
    private readonly runtime: NodeRuntime,
    private readonly group: string,
    private readonly silenceMs: number,
    private readonly events: LinkEvents,
  ) {}

  listen(): void {
    this.listener = this.runtime.network.listen(serviceOf(this.group), ['node'], (connection, caller) => {
      let link: Link | undefined;
      return {
        message: (bytes) => {
          const packet = Packet.decode(bytes);
          if (!link) return void (link = this.greet(connection, caller.name, packet));
          this.dispatch(link, packet);
        },
        closed: () => {
          if (link?.incoming !== connection) return;
          link.incoming = undefined;
          this.events.closed(link, 'peer');
        },
      };
    });
  }

  /** False if the packet was dropped here. */
  send(to: Address, packet: Packet): boolean {
    return this.write(this.connected(this.linkTo(to)), packet);
  }

  broadcast(group: string, nodes: readonly string[], packet: Packet): void {
    const bytes = Packet.encode(packet);
    for (const node of nodes) {
      if (node !== this.runtime.node || group !== this.group) {
        this.write(this.connected(this.linkTo({ group, node })), bytes);
      }
    }
  }

  /** Like `send`, but a connection that leaves such packets unanswered for long is replaced. */
  ask(to: Address, packet: Packet): boolean {
    const link = this.linkTo(to);
    const nowMs = this.runtime.clock.monotonicMs();
    if (link.outgoing && nowMs - (link.unansweredSinceMs ??= nowMs) > this.silenceMs) {
      link.outgoing.close();
      this.lost(link);
      return false;
    }
    return this.write(this.connected(link), packet);
  }

  reply(to: Address, packet: Packet): boolean {
    return this.write(this.linkTo(to).incoming, packet);
  }

  /** Connects if need be, so that the other member can `reply`. */
  open(to: Address): void {
    this.connected(this.linkTo(to));
  }

  /** Whether more may be sent without piling up. */
  hasRoom(to: Address): boolean {
    return (this.linkTo(to).outgoing?.queuedBytes ?? 0) < WINDOW_BYTES;
  }

  close(): void {
    this.closed = true;
    this.listener?.close();
    for (const group of this.links.values()) for (const link of group.values()) link.outgoing?.close();
    this.links.clear();
  }

  private write(connection: Connection | undefined, packet: Packet | Buffer): boolean {
    if (!connection || connection.queuedBytes > MAX_QUEUED_BYTES) return false;
    connection.send(Buffer.isBuffer(packet) ? packet : Packet.encode(packet));
    return true;
  }

  private greet(connection: Connection, node: string, hello: Packet): Link {
    wellFormed(hello.kind === 'hello', 'a connection starts with a greeting');
    if (hello.version !== FORMAT_VERSION) {
      this.runtime.log.error({ node, theirs: hello.version, ours: FORMAT_VERSION }, 'refused another PrimCast version');
      throw new MalformedError(`PrimCast version ${hello.version} is not version ${FORMAT_VERSION}`);
    }
    const link = this.linkTo({ group: hello.group, node });
    link.incoming?.close();
    link.incoming = connection;
    link.retryAtMs = 0;
    this.events.greeted(link);
    return link;
  }

  private dispatch(link: Link, packet: Packet): void {
    if (this.closed) return;
    try {
      this.events.packet(link, packet);
    } catch (error) {
      if (error instanceof MalformedError) throw error;
      this.runtime.fatal(error);
    }
  }

  private connected(link: Link): Connection | undefined {
    if (link.outgoing || this.closed || this.runtime.clock.monotonicMs() < link.retryAtMs) return link.outgoing;
    const receiver: Receiver = {
      message: (bytes) => {
        link.backoffMs = 0;
        link.unansweredSinceMs = undefined;
        this.dispatch(link, Packet.decode(bytes));
      },
      closed: () => {
        if (link.outgoing === connection && !this.closed) this.lost(link);
      },
    };
    // Within a group the packets are batches of up to several MiB, which is what the bulk lane is for.
    const bulk = link.group === this.group;
    const connection = this.runtime.network.connect(link.node, serviceOf(link.group), receiver, { bulk });
    connection.send(Packet.encode({ kind: 'hello', version: FORMAT_VERSION, group: this.group }));
    return (link.outgoing = connection);
  }

  private lost(link: Link): void {
    link.outgoing = link.unansweredSinceMs = undefined;
    link.retryAtMs = this.runtime.clock.monotonicMs() + link.backoffMs;
    link.backoffMs = Math.min(MAX_BACKOFF_MS, Math.max(FIRST_BACKOFF_MS, 2 * link.backoffMs));
    this.events.closed(link, 'self');
  }

  private linkTo({ group, node }: Address): Link {
    let members = this.links.get(group);
    if (!members) this.links.set(group, (members = new Map()));
    let link = members.get(node);
    if (!link) members.set(node, (link = { group, node, backoffMs: 0, retryAtMs: 0 }));
    return link;
  }
}

export const serviceOf = (group: string): string => `primcast/${group}`;
