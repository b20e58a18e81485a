import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { memoryMib } from '../harness/processes.js';
import { range, sum } from '../harness/statistics.js';
import { newFolder, twoViews } from '../harness/target.js';
import { Testbed } from '../harness/testbed.js';
import { startJob } from '../jobs/index.js';
import type { Context, Suite } from '../suite.js';

const FULL = { durationMs: 20 * 60_000, samples: 40 };
const QUICK = { durationMs: 400, samples: 4 };

/** Files come and go while it looks. */
function diskMib(directory: string): number {
  const names = readdirSync(directory, { recursive: true, encoding: 'utf8' });
  return sum(names.map((name) => statSync(join(directory, name), { throwIfNoEntry: false })?.blocks ?? 0)) / 2048;
}

async function soak(context: Context): Promise<void> {
  const { quick, tls } = context.settings;
  const { samples, durationMs: usualMs } = quick ? QUICK : FULL;
  const { durationMs = usualMs } = context.settings;
  const testbed = await Testbed.start(context, { regions: ['eu'], tls });
  const { cluster, processes } = testbed;
  const [a, b] = (await newFolder(context, await twoViews(context, testbed))) as [string, string];
  const { call } = await startJob(context, 'churn');
  const histories = new Map<string, number[]>();

  for (const sample of range(samples)) {
    context.progress('soaking', sample / samples);
    const rate = await call.churn(a, b, durationMs / samples);
    const at = { axis: 'minutes', value: ((sample + 1) * durationMs) / samples / 60_000 };
    context.record({ chart: 'Pace', name: 'changes', at, value: rate, unit: 'files/s', kind: 'real' });
    const note = (chart: string, name: string, value: number): void => {
      context.record({ chart, name, at, value, unit: 'MiB', kind: 'real' });
      histories.set(`${chart}, ${name}`, [...(histories.get(`${chart}, ${name}`) ?? []), value]);
    };
    for (const [name, { pid }] of processes) note('Memory', name, memoryMib(pid!, 'now'));
    for (const { name } of cluster.topology.nodes) note('Disk', name, diskMib(cluster.dataDirectory(name)));
  }
  await call.checkAll(b);

  const quarter = (history: number[], index: number): number =>
    sum(history.slice((index * samples) / 4, ((index + 1) * samples) / 4));
  for (const [name, history] of histories) {
    const value = quarter(history, 3) / quarter(history, 2);
    context.record({ chart: 'The last quarter over the third', name, value, unit: '×', kind: 'real' });
  }
}

export const suite: Suite = {
  method:
    'One region. A client changes 200 of its 2,000 files a second: half are overwritten, and half are deleted and ' +
    'made anew under another name. They hold from 256 bytes to 128 KiB, about 50 MiB in all. Another mount reads one ' +
    'file for every hundred changes, and all of them at the end. Resident memory and disk use are sampled 40 times.',
  steps: ['soak'],
  takes: ['tls', 'durationMs'],
  run: (context) => context.step('soak', () => soak(context)),
};
