import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { idleCollector } from './idle-collection.js';

test('a buffer that lived through collections is freed once others have piled up behind it', async () => {
  const collect = idleCollector();
  const kept = [Buffer.alloc(16 << 20)];
  const first = new WeakRef(kept[0]);
  collect();
  kept.push(Buffer.alloc(16 << 20));
  collect();
  kept.shift();
  await nextTurn();
  kept.push(Buffer.alloc(16 << 20));
  collect();
  expect([first.deref(), kept.length]).toEqual([undefined, 2]);
});
