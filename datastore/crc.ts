import { createRequire } from 'node:module';
import { crc32 as inZlib } from 'node:zlib';

type Crc = (data: Uint8Array, seed: number) => number;

function fastest(): Crc {
  try {
    return (createRequire(import.meta.url)('@node-rs/crc32') as { crc32: Crc }).crc32;
  } catch {
    return inZlib;
  }
}

/** zlib's CRC-32. Node's own build does not use the processor's instructions for it, and is a third as fast. */
export const bulkCrc32 = fastest();
