import { startJob } from '../jobs/index.js';
import type { Context } from '../suite.js';

/** Writes a file through one view and reads it through the other. Random reads come first, while no cache has it. */
export async function measureLargeFile(
  context: Context,
  [a, b]: readonly string[],
  { mebibytes, pages }: { mebibytes: number; pages: number },
  labels: { chart: string; series?: string },
): Promise<void> {
  const { call } = await startJob(context, 'large');
  const [written, other] = [`${a}/large`, `${b}/large`];
  const measure = async (name: string, count: number, unit: string, work: () => Promise<number>): Promise<void> => {
    context.progress(`${name}, ${mebibytes} MiB`);
    context.record({ ...labels, name, value: count / (await work()), unit, kind: 'real' });
  };
  await measure('sequential write', mebibytes, 'MiB/s', () => call.write(written, mebibytes));
  await measure('random 4 KiB reads', pages, 'calls/s', () => call.readRandomly(other, mebibytes, pages));
  await measure('sequential read', mebibytes, 'MiB/s', () => call.read(other, mebibytes));
  await measure('random 4 KiB writes', pages, 'calls/s', () => call.writeRandomly(written, other, mebibytes, pages));
}
