import { describe, expect, test } from 'vitest';
import { DiskFullError, every, sleep } from '../index.js';
import { echo, inbox } from '../real/testbed.fixture.js';
import { Simulation } from './index.js';

const EU = { region: 'eu' };
const put = (key) => [{ key, value: Buffer.from(key) }];
const keysIn = async (store) => (await store.scan({ gte: '', lt: '~', limit: 99 })).map(([key]) => key).join('');

function pair(options = {}) {
  const sim = new Simulation({ seed: 1, delayMs: () => 10, ...options });
  const [a, b] = [sim.spawn('a', EU), sim.spawn('b', EU)];
  echo(b.network);
  const box = inbox();
  const connection = a.network.connect('b', 'echo', box);
  return { sim, a, b, box, say: (text) => connection.send(Buffer.from(text)) };
}

test('a seed replays exactly, and another seed differs', async () => {
  const traceOf = async (seed) => {
    const { sim, a, say } = pair({ seed, jitterMs: 5 });
    const trace = [];
    sim.network.tap(({ from, bytes }) => trace.push(`${sim.nowMs} ${from} ${bytes}`));
    every(a.clock, 3, () => say(`${a.random.id()}`));
    sim.after(sim.random.between(50, 90), () => sim.crash('b'));
    await sim.runFor(100);
    return trace;
  };
  const first = await traceOf(5);
  expect(await traceOf(5)).toEqual(first);
  expect(await traceOf(6)).not.toEqual(first);
});

test('promises settle before the next event, however long their chain', async () => {
  const { sim, a } = pair();
  const order = [];
  a.clock.after(1, async () => {
    for (let link = 0; link < 1000; link++) await undefined;
    order.push('first');
  });
  a.clock.after(1, () => order.push('second'));
  await sim.runFor(2);
  expect(order).toEqual(['first', 'second']);
});

describe('a run fails on', () => {
  const bug = () => {
    throw new Error('a bug');
  };
  test.each([
    ['fatal', ({ a }) => a.fatal(new Error('a bug'))],
    ['a timer that throws', ({ a }) => a.clock.after(1, bug)],
    ['a receiver that throws', ({ a }) => a.network.connect('b', 'echo', { message: bug }).send(Buffer.alloc(1))],
    ['an unhandled rejection', ({ a }) => void sleep(a.clock, 1).then(bug)],
  ])('%s', async (_name, provoke) => {
    const world = pair();
    provoke(world);
    await expect(world.sim.runFor(100)).rejects.toThrow(/a bug/);
  });

  test('a promise that never settles', async () => {
    await expect(pair().sim.run(new Promise(() => {}))).rejects.toThrow(/still waiting/);
  });
});

describe('network faults', () => {
  test('a round trip takes exactly two delays, and is counted', async () => {
    const { sim, box, say } = pair();
    say('x');
    await sim.runUntil(() => box.messages.length > 0);
    expect([sim.nowMs, sim.network.count(), sim.network.count({ to: 'a', service: 'echo' })]).toEqual([20, 2, 1]);
  });

  test('a short partition stalls messages and keeps their order', async () => {
    const { sim, box, say } = pair({ jitterMs: 9 });
    sim.network.partition(['a']);
    for (const text of 'abc') say(text);
    await sim.runFor(1000);
    expect(box.messages).toEqual([]);
    sim.network.heal();
    say('d');
    await sim.runFor(60_000);
    expect([box.texts().join(''), box.reasons]).toEqual(['abcd', []]);
  });

  test('a one-way cut lets the other direction through, until the keep-alive lapses', async () => {
    const { sim, box, say } = pair({ keepAliveMs: 500 });
    sim.network.cut(['b'], ['a']);
    say('x');
    await sim.runUntil(() => box.reasons.length > 0);
    expect([sim.nowMs, sim.network.count({ from: 'b' }), box.messages]).toEqual([500, 1, []]);
  });

  test('a reset delivers a prefix', async () => {
    const lengths = new Set();
    for (let seed = 0; seed < 30; seed++) {
      const { sim, a, b } = pair({ seed });
      const far = inbox();
      b.network.listen('sink', ['node'], () => far);
      const connection = a.network.connect('b', 'sink', inbox());
      await sim.runFor(50);
      for (const text of 'abc') connection.send(Buffer.from(text));
      sim.network.reset({ from: 'a', service: 'sink' });
      await sim.runUntil(() => far.reasons.length > 0);
      lengths.add(far.texts().join(''));
    }
    expect([...lengths].sort()).toEqual(['', 'a', 'ab', 'abc']);
  });
});

describe('process faults', () => {
  test.each([
    [false, 60],
    [true, 550],
  ])('a crashed process does nothing more (silent: %s)', async (silent, noticedAtMs) => {
    const { sim, b, box } = pair({ keepAliveMs: 500 });
    await sim.runFor(50);
    const ran = [];
    b.clock.after(1, () => ran.push('timer'));
    void b.disk.openStore('s').then(() => ran.push('disk'));
    sim.crash('b', { silent });
    sim.spawn('b', EU);
    await sim.runUntil(() => box.reasons.length > 0);
    expect([sim.nowMs, ran]).toEqual([noticedAtMs, []]);
  });

  test('a paused process catches up in order, and can still cancel a late timer', async () => {
    const { sim, b, box, say } = pair();
    const ran = [];
    b.clock.after(1, () => (ran.push('first'), late.cancel()));
    const late = b.clock.after(2, () => ran.push('cancelled'));
    sim.pause('b');
    for (const text of 'ab') say(text);
    await sim.runFor(100);
    expect([ran, box.messages]).toEqual([[], []]);
    sim.resume('b');
    await sim.runFor(100);
    expect([ran, box.texts()]).toEqual([['first'], ['a', 'b']]);
  });

  test('a fast clock fires timers early, and a jump moves only the date', async () => {
    const { sim, a } = pair();
    const [monotonicMs, wallMs] = [a.clock.monotonicMs(), a.clock.wallMs()];
    sim.clock('a').rate = 2;
    sim.clock('a').wallOffsetMs = -1000;
    await sim.run(sleep(a.clock, 100));
    expect([sim.nowMs, a.clock.monotonicMs() - monotonicMs, a.clock.wallMs() - wallMs]).toEqual([50, 100, -900]);
  });
});

describe('disk faults', () => {
  /** What `after` finds following a crash, over many seeds. */
  async function outcomes(before, after) {
    const found = new Set();
    for (let seed = 0; seed < 60; seed++) {
      const sim = new Simulation({ seed });
      await sim.run(before(sim.spawn('a', EU).disk, sim));
      sim.crash('a');
      found.add(await sim.run(after(sim.spawn('a', EU).disk)));
    }
    return [...found].sort();
  }
  const storedKeys = async (disk) => keysIn(await disk.openStore('s'));
  const writeFour = async (disk) => {
    const store = await disk.openStore('s');
    for (const key of 'abcd') await store.write(put(key), { sync: key === 'b' });
  };

  test('a crash loses any suffix of the unsynced writes, and nothing else', async () => {
    expect(await outcomes(writeFour, storedKeys)).toEqual(['ab', 'abc', 'abcd']);
  });

  test('a sync that lies loses synced writes', async () => {
    const lying = (disk, sim) => ((sim.disk('a').syncLies = true), writeFour(disk));
    expect(await outcomes(lying, storedKeys)).toContain('');
  });

  test('a wiped disk is empty', async () => {
    expect(await outcomes((disk, sim) => writeFour(disk).then(() => sim.wipe('a')), storedKeys)).toEqual(['']);
  });

  test('a crash keeps, cuts or garbles what was appended since the last sync', async () => {
    const found = await outcomes(
      async (disk) => {
        const file = await disk.openFile('f');
        await Promise.all([file.append([Buffer.from('safe')]), file.sync(), file.append([Buffer.from('risky')])]);
      },
      async (disk) => String(await (await disk.openFile('f')).read(0, 99)),
    );
    expect(found.filter((text) => !text.startsWith('safe'))).toEqual([]);
    expect(found).toEqual(expect.arrayContaining(['safe', 'saferisky']));
    expect(found.some((text) => !'saferisky'.startsWith(text))).toBe(true);
  });

  test('a full disk refuses puts and appends, and bytes can be flipped', async () => {
    const { sim, a } = pair();
    const [store, file] = await sim.run(Promise.all([a.disk.openStore('s'), a.disk.openFile('f')]));
    await sim.run(Promise.all([store.write(put('k'), { sync: true }), file.append([Buffer.from([1, 2])])]));
    sim.disk('a').full = true;
    await expect(sim.run(store.write(put('l'), { sync: true }))).rejects.toThrow(DiskFullError);
    await expect(sim.run(file.append([Buffer.alloc(1)]))).rejects.toThrow(DiskFullError);
    sim.disk('a').flipFileByte('f', 1);
    expect(sim.disk('a').flipValueByte('s')).toBe('k');
    expect([...(await sim.run(file.read(0, 9))), ...store.get('k')]).toEqual([1, 0xfd, 0x94]);
  });
});
