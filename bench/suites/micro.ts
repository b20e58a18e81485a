import { join } from 'node:path';
import { UserError } from '../../runtime/errors.js';
import { Clients } from '../harness/clients.js';
import { measureLargeFile } from '../harness/large-file.js';
import { distribution, range } from '../harness/statistics.js';
import { chosenPartition, comparedPartitions, newFolder, openTestbed, twoViews } from '../harness/target.js';
import { SYNCHRONOUS, type Testbed } from '../harness/testbed.js';
import { startJob } from '../jobs/index.js';
import { THESIS_OPERATIONS, type Mode } from '../jobs/loops.js';
import type { Context, Suite } from '../suite.js';

const FULL = { durationMs: 750, clients: [1, 4, 16], calls: 15, mebibytes: 256, pages: 2000, mounts: [1, 2, 4, 8] };
const QUICK = { durationMs: 20, clients: [1, 2], calls: 2, mebibytes: 2, pages: 10, mounts: [1, 2] };
type Sizes = typeof FULL;

const REGIONS = ['eu', 'us', 'ap'];
const RULE = { path: '/eu/ruled', partition: 'us' };
const MODES: [Mode, string][] = [
  ['readOnly', 'read-only: fstat'],
  ['singlePartition', 'single-partition: fchmod'],
  ['uncoordinated', 'uncoordinated: mkdir'],
  ['coordinated', 'coordinated: rename'],
];

async function operations(
  context: Context,
  sizes: Sizes,
  testbed: Testbed | undefined,
  flags: string[],
): Promise<void> {
  const mount = await testbed?.mount(undefined, flags);
  const manner = flags.length > 0 ? 'synchronous' : 'defaults';
  const places = testbed
    ? comparedPartitions(context, testbed).map((partition) => ({
        series: `${partition}, ${manner}`,
        view: join(mount!.path, testbed.rootOf(partition)),
      }))
    : [{ series: undefined, view: context.settings.dir![0]! }];
  const clients = await Clients.start(context, Math.max(...sizes.clients));
  let done = 0;
  for (const { series, view } of places) {
    await clients.enter(await newFolder(context, [view]));
    for (const name of THESIS_OPERATIONS) {
      context.progress(name, done++ / (places.length * THESIS_OPERATIONS.length));
      for (const count of sizes.clients) {
        const { perSecond: value, latency } = await clients.measure(name, sizes.durationMs, count);
        const at = { axis: 'clients', value: count };
        context.record({ chart: name, name, series, at, value, unit: 'calls/s', kind: 'real', latency });
      }
    }
  }
}

async function modes(context: Context, { calls }: Sizes, testbed: Testbed): Promise<void> {
  const mount = await testbed.mount(undefined, SYNCHRONOUS);
  const [here] = await newFolder(context, [join(mount.path, 'eu')]);
  const [there] = await newFolder(context, [join(mount.path, 'us')]);
  const paths = { here: here!, there: there!, ruled: join(mount.path, RULE.path) };
  const { call } = await startJob(context, 'loops');
  for (const [mode, name] of MODES) {
    const before = (await mount.stats()).modes[mode];
    const latency = distribution(await call.timeMode(mode, paths, calls));
    if ((await mount.stats()).modes[mode] - before < calls) throw new UserError(`"${name}" ran in another mode`);
    context.record({ chart: 'Execution modes', name, value: latency.ms[50], unit: 'ms', kind: 'real', latency });
  }
}

async function manyMounts(context: Context, sizes: Sizes, testbed: Testbed | undefined): Promise<void> {
  const mountOne = async (cluster: Testbed): Promise<string> =>
    join((await cluster.mount()).path, cluster.rootOf(chosenPartition(context, cluster)));
  const most = Math.max(...sizes.mounts);
  const views = testbed ? await Promise.all(range(most).map(() => mountOne(testbed))) : context.settings.dir!;
  const clients = await Clients.start(context, views.length);
  await clients.enter(await newFolder(context, views));
  const name = 'create with 1 KB';
  // A new mount's code is not compiled yet, which would count against the larger numbers.
  await clients.measure(name, 2 * sizes.durationMs);
  for (const count of sizes.mounts.filter((each) => each <= views.length)) {
    const { perSecond: value, latency } = await clients.measure(name, 2 * sizes.durationMs, count);
    const at = { axis: 'mounts', value: count };
    context.record({ chart: 'Several mounts', name, at, value, unit: 'calls/s', kind: 'real', latency });
  }
}

export const suite: Suite = {
  method:
    'Three regions with emulated delays, and mounts in the first. Each client is a process that repeats one blocking ' +
    'call in a directory of its own; throughput includes a final fsync. "Synchronous" is --sync --no-cache, as the ' +
    'thesis ran GlobalFS. The execution modes are timed on such a mount, between eu and us. A large file is written ' +
    'through one mount and read through another.',
  steps: ['synchronous', 'defaults', 'modes', 'large', 'mounts'],
  takes: ['cluster', 'dir', 'tls', 'partition'],
  async run(context) {
    const { quick, cluster } = context.settings;
    const sizes = quick ? QUICK : FULL;
    const testbed = await openTestbed(context, { regions: REGIONS, wan: true, rules: [RULE] });
    await context.step('synchronous', async () => {
      if (testbed) await operations(context, sizes, testbed, SYNCHRONOUS);
      else context.skip('synchronous', 'the options of a given directory cannot be changed');
    });
    await context.step('defaults', () => operations(context, sizes, testbed, []));
    await context.step('modes', async () => {
      if (testbed && !cluster) await modes(context, sizes, testbed);
      else context.skip('modes', 'it needs a placement rule, and so a cluster of its own');
    });
    await context.step('large', async () => {
      const folders = await newFolder(context, await twoViews(context, testbed));
      await measureLargeFile(context, folders, sizes, { chart: 'A large file' });
    });
    await context.step('mounts', () => manyMounts(context, sizes, testbed));
  },
};
