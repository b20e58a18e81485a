// A connection is a stream of records: a big-endian 32-bit length and that many bytes, or a signal alone.
import { MalformedError, NO_BYTES } from '../../proto/wire.js';
import { BufferPool } from '../buffer-pool.js';
import { MAX_MESSAGE_BYTES } from '../network.js';

export const HEADER_BYTES = 4;
export const PING = 0xffff_ffff;
export const PONG = 0xffff_fffe;
export const GOODBYE = 0xffff_fffd;

/** For the messages that carry one large block. */
export const largeMessages = new BufferPool((1 << 20) + (16 << 10), 16);

function roomFor(length: number): Buffer {
  const fits = 2 * length > largeMessages.bufferBytes && length <= largeMessages.bufferBytes;
  return fits ? largeMessages.take(length) : Buffer.allocUnsafe(length);
}

export function headerOf(lengthOrSignal: number): Buffer {
  const header = Buffer.allocUnsafe(HEADER_BYTES);
  header.writeUInt32BE(lengthOrSignal);
  return header;
}

/** Cuts chunks into records. A message is copied only if it spans chunks, and then once. */
export class RecordReader {
  private header = 0;
  private headerBytes = 0;
  private body: Buffer | undefined;
  private filled = 0;

  constructor(
    private readonly onMessage: (message: Buffer) => void,
    private readonly onSignal: (signal: number) => void,
  ) {}

  /** The size of the message that has begun to arrive, if one has. */
  get incompleteBytes(): number {
    return this.body?.length ?? 0;
  }

  /** The part of that message which is still to come. */
  get unfilled(): Buffer | undefined {
    return this.body?.subarray(this.filled);
  }

  /** Throws `MalformedError`. */
  push(chunk: Buffer): void {
    for (let at = 0; at < chunk.length;) {
      at = this.headerBytes < HEADER_BYTES ? this.readHeader(chunk, at) : this.readBody(chunk, at);
    }
  }

  private readHeader(chunk: Buffer, at: number): number {
    for (; this.headerBytes < HEADER_BYTES && at < chunk.length; this.headerBytes++) {
      this.header = this.header * 256 + (chunk[at++] as number);
    }
    if (this.headerBytes < HEADER_BYTES) return at;
    const { header } = this;
    if (header >= GOODBYE) {
      this.reset();
      this.onSignal(header);
    } else if (header > MAX_MESSAGE_BYTES) {
      throw new MalformedError(`a message of ${header} bytes is over the limit of ${MAX_MESSAGE_BYTES}`);
    } else if (header === 0) {
      this.finish(NO_BYTES);
    }
    return at;
  }

  private readBody(chunk: Buffer, at: number): number {
    const end = Math.min(chunk.length, at + this.header - this.filled);
    if (end - at === this.header) {
      this.finish(chunk.subarray(at, end));
      return end;
    }
    this.body ??= roomFor(this.header);
    this.filled += chunk.copy(this.body, this.filled, at, end);
    if (this.filled === this.header) this.finish(this.body);
    return end;
  }

  private finish(message: Buffer): void {
    this.reset();
    this.onMessage(message);
  }

  private reset(): void {
    this.header = this.headerBytes = this.filled = 0;
    this.body = undefined;
  }
}
