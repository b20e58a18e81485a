import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { deferred } from '../../../runtime/index.js';
import { Callers } from './callers.js';
import { Coherence } from './coherence.js';
import { Directories } from './directories.js';
import { OpenOperations } from './open-operations.js';
import { Pages } from './pages.js';
import { Opcode } from './protocol.js';
import { Request } from './request.js';

const [DIRECTORY, OTHER_DIRECTORY, FILE] = [10, 11, 20];
/** Above the largest pid, so these threads count as having ended. */
const THREAD = 2 ** 23;

function attributesOf(ino, changes = {}) {
  const time = { seconds: 1, nanos: 0 };
  const mode = ino === FILE ? 0o100644 : 0o40755;
  return { ino, mode, size: 10, atime: time, mtime: time, ctime: time, dataVersion: 1, cacheMs: 2000, ...changes };
}

/** A kernel that records what it is told, and in which names cannot be invalidated until `unlock`. */
function setUp({ expireOnly = true } = {}) {
  const told: string[] = [];
  const lock = deferred();
  const notifier = {
    invalidateAttributes: (ino) => void told.push(`attributes ${ino}`),
    storePages: (ino) => (told.push(`store ${ino}`), true),
    dropPages: async (ino) => void told.push(`pages ${ino}`),
    raiseSize: async (ino, size) => void told.push(`size ${ino} ${size}`),
    invalidateNames: (ino, names) => (told.push(`names ${ino} ${names}`), lock.promise),
  };
  const callers = new Callers();
  const pages = new Pages({ read: async () => ({ parts: [Buffer.of(7)], dataVersion: 0 }) }, notifier, callers);
  const coherence = new Coherence(notifier, callers, pages, new Directories(notifier, async () => {}), { expireOnly });
  let unique = 0;
  const ask = (opcode, node, thread = THREAD) => {
    const request = Object.assign(new Request(new DataView(new ArrayBuffer(40))), { opcode, node, thread });
    callers.asked(Object.assign(request, { unique: ++unique }));
    return request;
  };
  const lookUp = (directory, name, { target = undefined, cacheMs = 2000, agoMs = 0 } = {}) =>
    coherence.grantName(ask(Opcode.LOOKUP, directory), name, target, cacheMs, performance.now() - agoMs);
  return { told, pages, coherence, ask, lookUp, unlock: lock.resolve };
}

async function isPending(promise) {
  return (await Promise.race([promise, nextTurn('pending')])) === 'pending';
}

describe('when a lease ends', () => {
  test('the kernel hears only of what it was given and has not let lapse', async () => {
    const { told, coherence, lookUp, unlock } = setUp();
    lookUp(DIRECTORY, 'lapsed', { cacheMs: 100, agoMs: 1000 });
    lookUp(DIRECTORY, 'uncached', { cacheMs: 0 });
    lookUp(DIRECTORY, 'cached');
    lookUp(OTHER_DIRECTORY, 'elsewhere');
    coherence.grantAttributes(attributesOf(DIRECTORY));
    unlock();
    await coherence.invalidate([DIRECTORY, FILE]);
    expect(told).toEqual([`attributes ${DIRECTORY}`, `names ${DIRECTORY} cached`]);
  });

  test('a locked directory does not hold up the recall, but is barred until its names are gone', async () => {
    const { coherence, ask, lookUp, unlock } = setUp();
    lookUp(DIRECTORY, 'name');
    await coherence.invalidate([DIRECTORY]);
    const barrier = coherence.barrier(ask(Opcode.GETATTR, DIRECTORY, THREAD + 1));
    expect(await isPending(barrier)).toBe(true);
    expect([coherence.grantAttributes(attributesOf(DIRECTORY)), lookUp(DIRECTORY, 'new')]).toEqual([0, 0]);
    unlock();
    await barrier;
    expect(coherence.grantAttributes(attributesOf(DIRECTORY))).toBe(2000);
  });

  test('names that cannot be invalidated bar their directory only until they lapse', async () => {
    const { coherence, ask, lookUp } = setUp();
    lookUp(DIRECTORY, 'name', { cacheMs: 100 });
    await coherence.invalidate([DIRECTORY]);
    await coherence.barrier(ask(Opcode.GETATTR, DIRECTORY, THREAD + 1));
    expect(lookUp(DIRECTORY, 'name')).toBe(2000);
  });

  test('a thread that is barred while it holds the lock is made to start again, but only once', async () => {
    const { coherence, ask, lookUp, unlock } = setUp();
    lookUp(DIRECTORY, 'name');
    await coherence.invalidate([DIRECTORY]);
    await expect(coherence.barrier(ask(Opcode.GETATTR, DIRECTORY))).rejects.toThrow('ESTALE');
    const again = ask(Opcode.GETATTR, DIRECTORY);
    expect(again.isRestarted).toBe(true);
    unlock();
    await coherence.barrier(again);
  });

  test("an old kernel is left to let a directory's name lapse, soon", async () => {
    const { told, coherence, lookUp, unlock } = setUp({ expireOnly: false });
    expect(lookUp(DIRECTORY, 'directory', { target: attributesOf(OTHER_DIRECTORY) })).toBe(100);
    lookUp(DIRECTORY, 'file', { target: attributesOf(FILE) });
    unlock();
    await coherence.invalidate([DIRECTORY]);
    expect(told).toEqual([`names ${DIRECTORY} file`]);
  });
});

describe('a renamed name', () => {
  test('is invalidated under its new name when the lease ends', async () => {
    const { told, coherence, lookUp, unlock } = setUp();
    lookUp(DIRECTORY, 'old');
    coherence.renamed(DIRECTORY, 'old', DIRECTORY, 'new');
    expect(told).toEqual([]);
    unlock();
    await coherence.invalidate([DIRECTORY]);
    expect(told).toEqual([`names ${DIRECTORY} old,new`]);
  });

  test('is invalidated at once if it moves to a directory that has no lease', () => {
    const { told, coherence, lookUp, unlock } = setUp();
    lookUp(DIRECTORY, 'old');
    lookUp(OTHER_DIRECTORY, 'new', { cacheMs: 0 });
    unlock();
    coherence.renamed(DIRECTORY, 'old', OTHER_DIRECTORY, 'new');
    expect(told).toContain(`names ${OTHER_DIRECTORY} new`);
  });
});

describe('pages', () => {
  function withPages() {
    const context = setUp();
    context.pages.opened(attributesOf(FILE), 1, true, false);
    context.pages.of(FILE).hasPages = true;
    return context;
  }

  test('are kept from one open to the next only if the data is unchanged', () => {
    const { pages } = withPages();
    pages.released(FILE, 1, true);
    expect(pages.opened(attributesOf(FILE), 2, false, false)).toBe(true);
    pages.released(FILE, 2, false);
    expect(pages.opened(attributesOf(FILE, { dataVersion: 2 }), 3, false, false)).toBe(false);
  });

  test.each([
    ['are stored and kept as a small file is opened', false],
    ["are neither stored nor kept if the kernel's idea of the size is from an earlier lease", true],
  ])('%s', async (_, isRecalled) => {
    const { told, pages, coherence, ask } = withPages();
    pages.released(FILE, 1, true);
    coherence.grantAttributes(attributesOf(FILE));
    if (isRecalled) await coherence.invalidate([FILE]);
    const attributes = attributesOf(FILE, { dataVersion: 2, size: 3 });
    const fs = { open: async () => ({ handle: 2, attributes, content: () => [Buffer.from('new')] }) };
    const reply = { opened: (_request, _handle, flags) => told.push(`flags ${flags}`) };
    const context = { fs, reply, pages, coherence, args: { u32: () => 0 }, features: { storeClearsTail: true } };
    await new OpenOperations(context).open(ask(Opcode.OPEN, FILE));
    expect(told).toEqual(isRecalled ? [`attributes ${FILE}`, 'flags 0'] : [`store ${FILE}`, 'flags 2']);
  });

  test("survive this mount's own write, unless another change came first", async () => {
    const { told, pages, ask } = withPages();
    pages.of(FILE).advance(1, { before: 1, after: 2 });
    expect(pages.show(ask(Opcode.GETATTR, FILE), attributesOf(FILE, { dataVersion: 2 }))).toBeUndefined();
    pages.of(FILE).advance(2, { before: 3, after: 4 });
    await pages.show(ask(Opcode.GETATTR, FILE), attributesOf(FILE, { dataVersion: 4 }));
    expect(told).toContain(`pages ${FILE}`);
  });

  test('go before the size grows when several threads read', async () => {
    const { told, pages, ask } = withPages();
    pages.of(FILE).usedBy(ask(Opcode.READ, FILE, THREAD + 1), performance.now() + 60_000);
    const grown = attributesOf(FILE, { dataVersion: 2, size: 20, mtime: { seconds: 2, nanos: 0 } });
    await pages.show(ask(Opcode.GETATTR, FILE), grown);
    expect(told).toEqual([`pages ${FILE}`, `size ${FILE} 20`]);
  });
});
