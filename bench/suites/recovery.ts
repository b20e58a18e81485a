import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PARENT_VARIABLE, type Bond } from '../../cluster/child.js';
import { EXECUTABLE, NODE_ENVIRONMENT, NODE_FLAGS } from '../../cluster/package.js';
import { UserError } from '../../runtime/errors.js';
import { latencyDuring } from '../harness/disturbance.js';
import { cpuSeconds, memoryMib } from '../harness/processes.js';
import { range, seconds, sum } from '../harness/statistics.js';
import { newFolder } from '../harness/target.js';
import { Testbed } from '../harness/testbed.js';
import { inTime } from '../harness/until.js';
import type { Context, Suite } from '../suite.js';

const FULL = { regions: ['eu', 'us', 'ap'], settleMs: 10_000, idleMs: 10_000, kills: 3 };
const QUICK = { regions: ['eu'], settleMs: 0, idleMs: 200, kills: 1 };

/** Resolves when `dev` prints its first line, which says that it is ready. */
async function startDev(context: Context, directory: string, regions: readonly string[]): Promise<void> {
  const args = [
    'dev',
    join(directory, 'cluster'),
    `--regions=${regions.join()}`,
    `--mount=${join(directory, 'mount')}`,
  ];
  const dev = spawn(process.execPath, [...NODE_FLAGS, EXECUTABLE, ...args], {
    detached: true,
    env: { ...NODE_ENVIRONMENT, ...process.env, [PARENT_VARIABLE]: 'tied' satisfies Bond },
    stdio: ['ignore', 'pipe', 'inherit', 'ipc'],
  });
  let why = 'it ended';
  dev.on('message', ({ message = why }: { message?: string }) => (why = message));
  const ended = once(dev, 'close');
  context.own(() => {
    dev.kill('SIGTERM');
    return ended;
  });
  const failed = ended.then(() => Promise.reject(new UserError(`"dev" did not start: ${why}`)));
  await inTime('"dev" is ready', Promise.race([once(dev.stdout!, 'data'), failed]));
}

async function startAndIdle(context: Context, { regions, settleMs, idleMs }: typeof FULL): Promise<void> {
  const chart = `"dev" with ${3 * regions.length} nodes and a mount`;
  const record = (name: string, value: number, unit: string): void =>
    context.record({ chart, name, value, unit, kind: 'real' });
  const directory = context.newDirectory('dev');
  record('until it is ready', await seconds(() => startDev(context, directory, regions)), 's');

  context.progress('idling', 0.3);
  const run = join(directory, 'cluster/run');
  const pidFiles = readdirSync(run).filter((name) => name.endsWith('.pid'));
  const pids = pidFiles.map((name) => Number(readFileSync(join(run, name), 'utf8')));
  await sleep(settleMs);
  const before = sum(pids.map(cpuSeconds));
  const idled = await seconds(() => sleep(idleMs));
  record('idle CPU, all processes', (100 * (sum(pids.map(cpuSeconds)) - before)) / idled, '% of a core');
  const sizes = pids.map((pid) => memoryMib(pid, 'now'));
  record('idle memory, largest process', Math.max(...sizes), 'MiB');
  record('idle memory, all processes', sum(sizes), 'MiB');
}

async function failOver(context: Context, { kills }: typeof FULL): Promise<void> {
  const testbed = await Testbed.start(context, { regions: ['eu'] });
  const { path } = await testbed.mount();
  for (const round of range(kills)) {
    context.progress('killing a primary', round / kills);
    const primary = await testbed.settled('eu');
    const folders = await newFolder(context, [join(path, 'eu')]);
    const { ms } = await latencyDuring(context, folders, 0, () => testbed.kill(primary));
    const chart = 'The longest synced write when the primary is killed';
    context.record({ chart, name: `kill ${round + 1}`, value: ms[100], unit: 'ms', kind: 'real' });
    if (round + 1 < kills) await testbed.serve(primary);
  }
}

export const suite: Suite = {
  method:
    '"dev" starts in an empty directory. Ten seconds after it is ready, its processes are watched for another ten. ' +
    'For fail-over, a client makes one synced file after another in a region of three nodes, while the primary gets ' +
    'SIGKILL. Its connections close at once, so this does not include the wait for a primary that falls silent.',
  steps: ['idle', 'failover'],
  takes: [],
  async run(context) {
    const sizes = context.settings.quick ? QUICK : FULL;
    await context.step('idle', () => startAndIdle(context, sizes));
    await context.step('failover', () => failOver(context, sizes));
  },
};
