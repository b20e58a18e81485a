import { join } from 'node:path';
import type { Protocol } from '../../multicast/index.js';
import { Clients, type Load } from '../harness/clients.js';
import { newFolder } from '../harness/target.js';
import { SYNCHRONOUS, Testbed } from '../harness/testbed.js';
import { startJob } from '../jobs/index.js';
import type { Context, Suite } from '../suite.js';

const PROTOCOLS: Protocol[] = ['primcast', 'ring'];
const FULL = { regions: [1, 3, 6, 9], virtualMs: 1500, realMs: 3000, realProtocols: PROTOCOLS };
const QUICK = { regions: [1, 2], virtualMs: 50, realMs: 50, realProtocols: PROTOCOLS.slice(0, 1) };
const REAL_DEPLOYMENTS = [['eu'], ['eu', 'us', 'ap']];
const REAL_CLIENTS = 4;
const REAL_OPERATION = 'create with 1 KB';

async function simulated(context: Context, { regions, virtualMs }: typeof FULL): Promise<void> {
  const { call } = await startJob(context, 'simulated-regions');
  let done = 0;
  for (const series of PROTOCOLS) {
    const alone = new Map<string, number>();
    for (const count of regions) {
      context.progress(`${series}, ${count} regions`, done++ / (PROTOCOLS.length * regions.length));
      for (const { operation, perSecond, latency } of await call.localWork(series, count, virtualMs)) {
        if (count === 1) alone.set(operation, perSecond);
        const labels = { chart: 'Geographical scalability', name: operation, series };
        const value = perSecond / alone.get(operation)!;
        context.record({
          ...labels,
          at: { axis: 'regions', value: count },
          value,
          unit: '×',
          kind: 'simulated',
          latency,
        });
      }
    }
  }
}

async function realLoad(
  context: Context,
  multicast: Protocol,
  regions: string[],
  clients: Clients,
  realMs: number,
): Promise<Load> {
  const testbed = await Testbed.start(context, { regions, multicast, wan: true });
  const { path } = await testbed.mount('eu', SYNCHRONOUS);
  await clients.enter(await newFolder(context, [join(path, 'eu')]));
  // The first run lets the new processes compile their code.
  await clients.measure(REAL_OPERATION, realMs);
  const load = await clients.measure(REAL_OPERATION, realMs);
  await testbed.stop();
  return load;
}

async function real(context: Context, { realMs, realProtocols }: typeof FULL): Promise<void> {
  const clients = await Clients.start(context, REAL_CLIENTS);
  for (const series of realProtocols) {
    let alone: number | undefined;
    for (const regions of REAL_DEPLOYMENTS) {
      const { perSecond, latency } = await realLoad(context, series, regions, clients, realMs);
      alone ??= perSecond;
      const row = {
        name: REAL_OPERATION,
        series,
        at: { axis: 'regions', value: regions.length },
        kind: 'real',
      } as const;
      context.record({ ...row, chart: 'Throughput of one busy region', value: perSecond, unit: 'calls/s', latency });
      context.record({ ...row, chart: 'Scalability of one busy region', value: perSecond / alone, unit: '×' });
    }
  }
}

export const suite: Suite = {
  method:
    "A region's throughput on its own partition, divided by its throughput when it is the only region. Mounts are " +
    'synchronous and have no caches. Simulated: every region has one busy client; round trips take 1 ms inside a ' +
    'region and 100 ms between two, and a sync takes 1 ms on average. With no limit on CPU, this shows whether local ' +
    'work waits for other regions, and not peak throughput. Real: all regions share this machine, so only one is busy.',
  steps: ['simulated', 'real'],
  takes: [],
  async run(context) {
    const sizes = context.settings.quick ? QUICK : FULL;
    await context.step('simulated', () => simulated(context, sizes));
    await context.step('real', () => real(context, sizes));
  },
};
