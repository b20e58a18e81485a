// `npm run simulate`: runs seeds, and says how to replay those that fail.
import { Command, InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../runtime/index.js';
import type { LogLevel } from '../runtime/simulated/index.js';
import { simulate, worldOf } from './run.js';
import { Violation } from './violation.js';

const REPORT_EVERY = 100;

interface Options {
  seed: number;
  count?: number;
  keepGoing?: boolean;
  history?: boolean;
  log?: LogLevel;
}

function wholeNumber(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError('It must be a whole number from 1 to 999999999.');
  return Number(text);
}

const program = new Command('npm run simulate --')
  .description('Runs whole clusters under random faults, in virtual time, and checks every promise.')
  .option('--seed <number>', 'the first seed', wholeNumber, 1)
  .option('--count <number>', 'how many seeds to run (default: 1 with --seed, otherwise 100)', wholeNumber)
  .option('--keep-going', 'do not stop at the first failure')
  .option('--history', 'print the plan and every call')
  .addOption(new Option('--log <level>', "print the processes' logs").choices(['debug', 'info', 'warn', 'error']))
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse();
const options = program.opts<Options>();
const count = options.count ?? (program.getOptionValueSource('seed') === 'default' ? 100 : 1);
const totals = { clean: 0, failed: 0, calls: 0, virtualMs: 0 };

function stop(): void {
  console.log(summary());
  process.exit(1);
}

function summary(): string {
  const { user, system } = process.cpuUsage();
  const { clean, failed, calls, virtualMs } = totals;
  const seeds = `seeds ${options.seed} to ${options.seed + clean + failed - 1}: ${clean} clean, ${failed} failed`;
  return `${seeds} (${calls} calls, ${Math.round(virtualMs / 1000)} s simulated, ${Math.round((user + system) / 1e6)} s of CPU)`;
}

process.once('SIGINT', stop).once('SIGTERM', stop);
for (let seed = options.seed; seed < options.seed + count && (totals.failed === 0 || options.keepGoing); seed++) {
  const world = worldOf(seed, { log: options.log });
  const { history, plan } = world;
  const failure = await simulate(world).catch((error: unknown) => ({ error }));
  if (options.history) {
    console.log(JSON.stringify({ ...plan, actions: [...new Set(plan.actions)] }));
    for (const call of history.calls) console.log(history.describe(call));
  }
  if (failure) {
    const { error } = failure;
    console.log(`seed ${seed} failed: ${messageOf(error)}\nreplay it with: npm run simulate -- --seed ${seed}`);
    if (!(error instanceof Violation)) console.error(error);
  }
  totals[failure ? 'failed' : 'clean']++;
  totals.calls += history.calls.length;
  totals.virtualMs += world.sim.nowMs;
  if ((totals.clean + totals.failed) % REPORT_EVERY === 0) console.error(summary());
}
console.log(summary());
process.exitCode = totals.failed > 0 ? 1 : 0;
