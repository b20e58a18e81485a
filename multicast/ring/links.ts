// The connections of one member to the others in one ring. Frames may be lost or reordered when one is replaced.
import { Frame, Hello } from '../../proto/generated/ring.js';
import { MalformedError } from '../../proto/wire.js';
import type { Connection, Listener, NodeRuntime, Receiver } from '../../runtime/index.js';
import { Pulses } from './pulses.js';
import { REDIAL_TICKS, SUSPECT_TICKS } from './timing.js';

const WIRE_VERSION = 1;
/** A peer that is this far behind is sent nothing more. It fetches what it missed. */
const MAX_UNSENT_BYTES = 32 << 20;
const CONGESTED_BYTES = 2 << 20;
/** For this long after a frame of this size, a late answer is put down to the frame. */
const BULK_BYTES = 128 << 10;
const BULK_TICKS = 10 * SUSPECT_TICKS;
const UNUSED_TICKS = 300 * SUSPECT_TICKS;

/** How the members of a ring are named and reached. */
export interface Addressing {
  nameOf(node: string, group: string): string;
  locate(name: string): { node: string; service: string };
}

export interface LinkEvents {
  receive(from: string, frame: Frame): void;
  alive(peer: string): void;
  lost(peer: string): void;
}

interface Link {
  readonly connection: Connection;
  readonly openedAt: number;
  usedAt: number;
  /** When an answer was first asked for, of those that have not come. */
  askedAt?: number;
  bulkAt: number;
}

export class Links {
  readonly self: string;
  /** The connection that frames to a peer go on, whichever side dialled it. */
  private readonly current = new Map<string, Link>();
  private readonly open = new Map<Link, string>();
  /** A peer is dialled at most once a tick. */
  private readonly dialled = new Set<string>();
  private readonly hello: Buffer;
  private readonly pulses: Pulses;
  private listener: Listener | undefined;
  private ticks = 0;
  private complainedAt = -Infinity;

  constructor(
    private readonly runtime: NodeRuntime,
    group: string,
    private readonly dialect: string,
    private readonly addressing: Addressing,
    private readonly events: LinkEvents,
  ) {
    this.self = addressing.nameOf(runtime.node, group);
    this.hello = Hello.encode({ version: WIRE_VERSION, dialect, group });
    this.pulses = new Pulses(runtime.network, addressing, events.alive);
  }

  listen(): void {
    this.pulses.listen(this.self);
    this.listener = this.runtime.network.listen(
      this.addressing.locate(this.self).service,
      ['node'],
      (connection, caller) => {
        let receiver: Receiver | undefined;
        return {
          message: (bytes) => {
            if (receiver) receiver.message(bytes);
            else receiver = this.greet(connection, caller.name, Hello.decode(bytes));
          },
          closed: (reason) => receiver?.closed(reason),
        };
      },
    );
  }

  send(peer: string, frame: Frame): void {
    this.sendAll([peer], frame);
  }

  /** Leaves this member out. */
  sendAll(peers: Iterable<string>, frame: Frame): void {
    if (!this.listener) return;
    const asks =
      frame.kind === 'heartbeat' || frame.kind === 'fetch' || (frame.kind === 'state' && frame.asking !== 'nothing');
    let bytes: Buffer | undefined;
    for (const peer of peers) {
      const link = peer === this.self ? undefined : (this.current.get(peer) ?? this.dial(peer));
      if (!link) continue;
      link.usedAt = this.ticks;
      if (asks) link.askedAt ??= this.ticks;
      if (link.connection.queuedBytes > MAX_UNSENT_BYTES) continue;
      link.connection.send((bytes ??= Frame.encode(frame)));
      if (bytes.length >= BULK_BYTES) link.bulkAt = this.ticks;
    }
  }

  /** What was sent is still on its way, so sending it again would only add to the queue. */
  congested(peer: string): boolean {
    return (this.current.get(peer)?.connection.queuedBytes ?? 0) > CONGESTED_BYTES;
  }

  tick(): void {
    this.ticks++;
    this.dialled.clear();
    for (const [link, peer] of this.open) {
      const waitedTicks = this.ticks - (link.askedAt ?? this.ticks);
      const bulky = this.ticks - link.bulkAt < BULK_TICKS;
      const dead = waitedTicks > (bulky ? BULK_TICKS : REDIAL_TICKS);
      if (dead || this.ticks - link.usedAt > UNUSED_TICKS) this.drop(peer, link);
      else if (bulky && waitedTicks > 1) this.pulses.send(peer, this.hello);
    }
  }

  close(): void {
    this.listener?.close();
    this.listener = undefined;
    this.pulses.close();
    for (const [link, peer] of this.open) this.drop(peer, link);
  }

  private dial(peer: string): Link | undefined {
    if (this.dialled.has(peer)) return undefined;
    this.dialled.add(peer);
    const { node, service } = this.addressing.locate(peer);
    const receiver = this.receiver(peer, () => link);
    // Values may be megabytes long, and must stay in order with the tokens that follow them.
    const link: Link = this.adopt(peer, this.runtime.network.connect(node, service, receiver, { bulk: true }));
    link.connection.send(this.hello);
    return link;
  }

  private greet(connection: Connection, node: string, { version, dialect, group }: Hello): Receiver {
    if (version !== WIRE_VERSION || dialect !== this.dialect) {
      if (this.ticks - this.complainedAt > UNUSED_TICKS) {
        this.complainedAt = this.ticks;
        const fields = { node, theirs: { version, dialect }, ours: { version: WIRE_VERSION, dialect: this.dialect } };
        this.runtime.log.error(fields, 'refusing a member that speaks another version or protocol');
      }
      throw new MalformedError(`this member speaks version ${WIRE_VERSION} of ${this.dialect}`);
    }
    const peer = this.addressing.nameOf(node, group);
    const link = this.adopt(peer, connection);
    return this.receiver(peer, () => link);
  }

  /** A peer dials when it has no link, so ours is dead, unless both sides have just dialled at once. */
  private adopt(peer: string, connection: Connection): Link {
    const link = { connection, openedAt: this.ticks, usedAt: this.ticks, bulkAt: -Infinity };
    const previous = this.current.get(peer);
    this.open.set(link, peer);
    if (previous && this.ticks - previous.openedAt <= SUSPECT_TICKS) return link;
    if (previous) this.drop(peer, previous);
    this.current.set(peer, link);
    return link;
  }

  private receiver(peer: string, linkOf: () => Link): Receiver {
    return {
      message: (bytes) => {
        const frame = Frame.decode(bytes);
        const link = linkOf();
        link.usedAt = this.ticks;
        if (!this.current.has(peer)) this.current.set(peer, link);
        (this.current.get(peer) ?? link).askedAt = undefined;
        this.events.receive(peer, frame);
      },
      closed: () => {
        const wasCurrent = this.current.get(peer) === linkOf();
        this.drop(peer, linkOf());
        if (wasCurrent && this.listener) this.events.lost(peer);
      },
    };
  }

  private drop(peer: string, link: Link): void {
    link.connection.close();
    this.open.delete(link);
    this.pulses.drop(peer);
    if (this.current.get(peer) === link) this.current.delete(peer);
  }
}
