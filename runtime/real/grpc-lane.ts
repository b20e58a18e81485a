// The Transport service of transport.proto. Each call has a socket and a channel of its own, so nothing is shared
// with a connection that failed, and gRPC never reconnects or backs off.
import type { Http2Server } from 'node:http2';
import { isIPv6, type Socket } from 'node:net';
import { Duplex, type Readable, type Writable } from 'node:stream';
import * as grpc from '@grpc/grpc-js';
import { Frame } from '../../proto/generated/transport.js';
import { invariant } from '../errors.js';
import type { Address } from './address.js';
import type { Lane, LaneUser } from './lane.js';

const MAX_FRAME_BYTES = 256 << 10;
/** HTTP/2's default of 64 KiB would allow under 1 MB/s between regions. */
const WINDOW_BYTES = 8 << 20;
const TICKET = 'meridianfs-ticket';

type Call = Readable & Writable;

const serialize = (records: Buffer): Buffer => Frame.encode({ records });
const deserialize = (bytes: Buffer): Buffer => Frame.decode(bytes).records;

const EXCHANGE: grpc.MethodDefinition<Buffer, Buffer> = {
  path: '/meridianfs.transport.Transport/Exchange',
  requestStream: true,
  responseStream: true,
  requestSerialize: serialize,
  requestDeserialize: deserialize,
  responseSerialize: serialize,
  responseDeserialize: deserialize,
};

const SHARED_OPTIONS: grpc.ChannelOptions = {
  'grpc.enable_channelz': 0,
  'grpc.max_receive_message_length': MAX_FRAME_BYTES + 16,
};

const CLIENT_OPTIONS: grpc.ChannelOptions = {
  ...SHARED_OPTIONS,
  'grpc.enable_http_proxy': 0,
  'grpc.enable_retries': 0,
  'grpc.per_rpc_retry_buffer_size': 0,
  'grpc.use_local_subchannel_pool': 1,
  'grpc.default_authority': 'meridianfs',
  'grpc-node.flow_control_window': WINDOW_BYTES,
};

function laneOf(call: Call, user: LaneUser, destroy: () => void): Lane {
  call.on('data', (records: Buffer) => user.receive(records));
  call.on('error', (error: Partial<grpc.ServiceError>) => user.fail(new Error(error.details || error.message)));
  call.on('end', () => user.fail(new Error('the connection was closed')));
  return {
    write(parts, bytes, done) {
      const records = Buffer.concat(parts, bytes);
      let at = 0;
      for (; bytes - at > MAX_FRAME_BYTES; at += MAX_FRAME_BYTES)
        call.write(records.subarray(at, at + MAX_FRAME_BYTES));
      call.write(at === 0 ? records : records.subarray(at), done);
    },
    destroy,
  };
}

/**
 * Node's HTTP/2 stops reading while a write is unfinished, so two peers that both fill their socket buffers wait for
 * each other for ever. This stream finishes writes at once, for as much as a window lets an honest peer be sent.
 */
function buffered(socket: Socket): Duplex {
  const stream = new Duplex({
    read: () => void socket.resume(),
    writev(chunks, done) {
      socket.write(chunks.length === 1 ? chunks[0]?.chunk : Buffer.concat(chunks.map(({ chunk }) => chunk as Buffer)));
      if (socket.writableLength > 2 * WINDOW_BYTES) socket.once('drain', done);
      else done();
    },
    destroy(_error, done) {
      socket.destroy();
      done(null);
    },
  });
  socket.on('data', (chunk: Buffer) => stream.push(chunk) || socket.pause());
  socket.once('close', () => stream.destroy());
  return stream;
}

/** Runs our handshake, and TLS if there is any, between gRPC's TCP connect and its first byte. */
class HandshakeCredentials extends grpc.ChannelCredentials {
  constructor(private readonly prepare: (socket: Socket) => Promise<Socket>) {
    super();
  }

  _isSecure(): boolean {
    return false;
  }

  _equals(other: grpc.ChannelCredentials): boolean {
    return other === this;
  }

  _createSecureConnector(): grpc.experimental.SecureConnector {
    return {
      connect: async (socket) => ({ socket: buffered(await this.prepare(socket)) as Socket, secure: false }),
      waitForReady: async () => undefined,
      getCallCredentials: () => grpc.CallCredentials.createEmpty(),
      destroy: () => undefined,
    };
  }
}

/** `address.host` is an IP address. */
export function dialGrpc(
  { host, port }: Address,
  ticket: string,
  prepare: (socket: Socket) => Promise<Socket>,
  user: LaneUser,
): Lane {
  const target = isIPv6(host) ? `ipv6:[${host}]:${port}` : `ipv4:${host}:${port}`;
  const client = new grpc.Client(target, new HandshakeCredentials(prepare), CLIENT_OPTIONS);
  const metadata = new grpc.Metadata();
  metadata.set(TICKET, ticket);
  const call = client.makeBidiStreamRequest(EXCHANGE.path, serialize, deserialize, metadata);
  return laneOf(call, user, () => {
    call.cancel();
    client.close();
  });
}

/** Serves gRPC on sockets that have passed the handshake. */
export class GrpcAcceptor {
  private readonly server = new grpc.Server({ ...SHARED_OPTIONS, 'grpc.max_concurrent_streams': 1 });
  private readonly injector = this.server.createConnectionInjector(grpc.ServerCredentials.createInsecure());
  private readonly expected = new Map<string, (call: Call) => void>();

  constructor() {
    this.server.addService({ exchange: EXCHANGE }, { exchange: this.onCall });
    // grpc-js 1.14 has a window option only for clients.
    const [http2] = (this.server as unknown as { http2Servers: Map<Http2Server, unknown> }).http2Servers.keys();
    invariant(http2, 'gRPC keeps its HTTP/2 server where we expect it');
    http2.updateSettings({ initialWindowSize: WINDOW_BYTES });
    http2.on('session', (session) => session.setLocalWindowSize(WINDOW_BYTES));
  }

  /** Calls `ready` when the call that shows `ticket` arrives. */
  accept(socket: Socket, ticket: string, user: LaneUser, ready: (lane: Lane) => void): void {
    const onCall = (call: Call): void => ready(laneOf(call, user, () => socket.destroy()));
    this.expected.set(ticket, onCall);
    socket.once('close', () => this.expected.get(ticket) === onCall && this.expected.delete(ticket));
    this.injector.injectConnection(buffered(socket));
  }

  close(): void {
    this.server.forceShutdown();
  }

  private readonly onCall = (call: grpc.ServerDuplexStream<Buffer, Buffer>): void => {
    const ticket = String(call.metadata.get(TICKET)[0]);
    const onCall = this.expected.get(ticket);
    this.expected.delete(ticket);
    if (onCall) onCall(call);
    else call.emit('error', { code: grpc.status.UNAUTHENTICATED, details: 'the call matches no handshake' });
  };
}
