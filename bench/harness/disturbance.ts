import { startJob } from '../jobs/index.js';
import type { Context } from '../suite.js';
import { distribution, type Distribution } from './statistics.js';
import { until } from './until.js';

const TURNS_AROUND = 5;

/** The times of a client's operations in `directories`, from just before `disturb` until just after. */
export async function latencyDuring(
  context: Context,
  directories: readonly string[],
  filesInEach: number,
  disturb: () => Promise<void>,
): Promise<Distribution> {
  const { call, stop } = await startJob(context, 'probe');
  const someTurns = async (): Promise<void> => {
    const goal = (await call.turnsDone()) + TURNS_AROUND;
    await until('writes go on', async () => (await call.turnsDone()) >= goal);
  };
  const around = async (): Promise<void> => {
    await someTurns();
    await disturb();
    await someTurns();
    await call.stop();
  };
  const [samplesMs] = await Promise.all([call.keepWorking(directories, filesInEach), around()]);
  await stop();
  return distribution(samplesMs);
}
