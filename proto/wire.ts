// What the generated codecs share. The wire format is plain protobuf, read and written by protobufjs.
import protobuf from 'protobufjs/minimal.js';

export type Reader = protobuf.Reader;
export type Writer = protobuf.Writer;

export interface Codec<T> {
  encode(value: T): Buffer;
  /** Throws `MalformedError`. Byte fields of the result are views of `bytes`. */
  decode(bytes: Uint8Array): T;
}

export class MalformedError extends Error {
  override readonly name = 'MalformedError';
}

export const NO_BYTES: Buffer = Buffer.alloc(0);

const SCRATCH_LIMIT_BYTES = 4 << 20;
let scratch = protobuf.Writer.create();

export function codec<T>(
  name: string,
  write: (value: T, writer: Writer) => void,
  read: (reader: Reader, end: number) => T,
): Codec<T> {
  return {
    encode(value) {
      // One reused writer spares regrowing a buffer for each message. It is set aside in case `write` throws.
      const writer = scratch;
      try {
        write(value, writer);
      } catch (error) {
        scratch = protobuf.Writer.create();
        throw error;
      }
      const bytes = writer.finish() as Buffer;
      if (bytes.length > SCRATCH_LIMIT_BYTES) scratch = protobuf.Writer.create();
      else writer.reset();
      return bytes;
    },
    decode(bytes) {
      const buffer = Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
      try {
        return read(protobuf.Reader.create(buffer), buffer.length);
      } catch (cause) {
        throw new MalformedError(`malformed ${name}: ${(cause as Error).message}`, { cause });
      }
    },
  };
}

/** A uint64 as a plain number: every such field in our schemas stays below 2^53. */
export function readUint53(reader: Reader): number {
  let value = 0;
  for (let scale = 1; scale <= 2 ** 49 && reader.pos < reader.len; scale *= 128) {
    const byte = reader.buf[reader.pos++] as number;
    value += (byte & 127) * scale;
    if (byte < 128 && value <= Number.MAX_SAFE_INTEGER) return value;
    if (byte < 128) break;
  }
  throw new RangeError('an integer is truncated or above 2^53');
}

/** Reads a length prefix and returns where the field ends. */
export function endOfField(reader: Reader, limit: number): number {
  const end = reader.uint32() + reader.pos;
  if (end > limit) throw new RangeError('a field runs past its message');
  return end;
}

export function expectEnd(reader: Reader, end: number): void {
  if (reader.pos !== end) throw new RangeError('a field runs past its message');
}

export function present<T>(value: T | undefined, field: string): T {
  if (value === undefined) throw new RangeError(`${field} is missing`);
  return value;
}
