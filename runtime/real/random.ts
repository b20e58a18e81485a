import { randomFillSync } from 'node:crypto';
import type { Random } from '../runtime.js';

const pool = new Uint32Array(512);
let used = pool.length;

function uint32(): number {
  if (used === pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  return pool[used++] as number;
}

export const realRandom: Random = {
  fraction: () => uint32() / 2 ** 32,
  id: () => (uint32() >>> 11) * 2 ** 32 + uint32() || 1,
};
