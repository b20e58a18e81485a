import type { Socket } from 'node:net';
import { readDirectly } from './direct-read.js';
import { noteBulkBytes } from './memory.js';

/** Below this, one copy costs less than a write of several parts. */
const JOIN_BELOW_BYTES = 16 << 10;

/** Carries bytes for a link: a gRPC stream, a bare socket, or nothing but this process. */
export interface Lane {
  /** `done` is called once the operating system has them. One write is under way at a time. */
  write(parts: Uint8Array[], bytes: number, done: () => void): void;
  destroy(): void;
}

export interface LaneUser {
  receive(chunk: Buffer): void;
  /** Where the next bytes will end up, if that is known. A lane may read into it, and passes that part to `receive`. */
  target(): Buffer | undefined;
  fail(reason: Error): void;
}

function asBuffer(part: Uint8Array): Buffer {
  return Buffer.isBuffer(part) ? part : Buffer.from(part.buffer, part.byteOffset, part.length);
}

export function socketLane(socket: Socket, user: LaneUser): Lane {
  const receive = (chunk: Buffer): void => {
    noteBulkBytes(chunk.length);
    user.receive(chunk);
  };
  if (!readDirectly(socket, () => user.target(), receive)) socket.on('data', receive);
  socket.resume();
  return {
    write(parts, bytes, done) {
      noteBulkBytes(bytes);
      if (bytes < JOIN_BELOW_BYTES) return void socket.write(Buffer.concat(parts, bytes), done);
      socket.cork();
      parts.forEach((part, at) => socket.write(part, at === parts.length - 1 ? done : undefined));
      socket.uncork();
    },
    destroy: () => socket.destroy(),
  };
}

/** One direction of a node's connection to itself. */
export function localLane(far: LaneUser): Lane {
  return {
    write(parts, _bytes, done) {
      setImmediate(() => {
        for (const part of parts) far.receive(asBuffer(part));
        done();
      });
    },
    destroy: () => void setImmediate(() => far.fail(new Error('the connection was closed'))),
  };
}
