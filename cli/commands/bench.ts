import { accessSync, constants, existsSync, statSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { InvalidArgumentError, Option, type Command } from 'commander';
import {
  beginResults,
  groupBy,
  headlineChart,
  mediansOfRepeats,
  readResults,
  reportPage,
  runSuite,
  SUITES,
  tableOf,
  type Settings,
  type Suite,
  type SuiteResult,
} from '../../bench/index.js';
import { messageOf, UserError } from '../../runtime/errors.js';
import { stopRequested } from '../lifecycle.js';
import { durationMs, regionList, repeated } from '../options.js';
import { print, printJson, table, tell } from '../output.js';
import { showProgress } from '../progress.js';

interface Options extends Settings {
  readonly duration?: number;
  readonly json?: boolean;
  readonly report?: string;
  readonly label?: string;
}

const MAX_SNAPSHOTS = 100;

function snapshotCount(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= MAX_SNAPSHOTS) return Number(text);
  throw new InvalidArgumentError(`Write a number from 0 to ${MAX_SNAPSHOTS}.`);
}

function directory(text: string): string {
  if (!statSync(text, { throwIfNoEntry: false })?.isDirectory()) throw new InvalidArgumentError('It is no directory.');
  return resolve(text);
}

function existingFile(text: string): string {
  if (!statSync(text, { throwIfNoEntry: false })?.isFile()) throw new InvalidArgumentError('It is no file.');
  return resolve(text);
}

/** Found out now, and not after minutes of measuring. */
function writableFile(text: string): string {
  try {
    accessSync(existsSync(text) ? text : dirname(text), constants.W_OK);
  } catch {
    throw new InvalidArgumentError('It cannot be written.');
  }
  if (statSync(text, { throwIfNoEntry: false })?.isDirectory()) throw new InvalidArgumentError('It is a directory.');
  return text;
}

/** The options that only some suites heed. */
function settingOptions(): [keyof Settings, Option][] {
  const ofNewCluster = (flags: string, description: string): Option =>
    new Option(flags, description).conflicts(['cluster', 'dir']);
  const cluster = new Option('--cluster <CLUSTER>', 'mount this running cluster').conflicts('dir');
  const dir = new Option('--dir <DIR>', 'a directory of any file system; again for each other mount of it');
  const archive = new Option('--archive <FILE>', 'a tar archive with a configure script (default: a generated one)');
  return [
    ['cluster', cluster.argParser(existingFile)],
    ['dir', dir.argParser(repeated(directory))],
    ['regions', ofNewCluster('--regions <list>', 'the regions of the new cluster').argParser(regionList)],
    ['wan', ofNewCluster('--wan', 'delay traffic between regions')],
    ['tls', ofNewCluster('--tls', 'use certificates and TLS')],
    ['partition', new Option('--partition <name>', 'work in this partition only').conflicts('dir')],
    ['snapshots', ofNewCluster('--snapshots <N>', 'hold this many snapshots').argParser(snapshotCount)],
    ['archive', archive.argParser(existingFile)],
    ['configure', new Option('--configure <ARG>', 'for configure; may be repeated').argParser(repeated(String))],
    ['durationMs', new Option('--duration <time>', 'how long to run').argParser(durationMs)],
  ];
}

async function chosenSuites(names: readonly string[], settings: Settings): Promise<[string, Suite][]> {
  const suites: [string, Suite][] = [];
  for (const name of names) suites.push([name, (await SUITES[name]!.load()).suite]);
  const steps = suites.flatMap(([, suite]) => suite.steps);
  const unknown = settings.only?.find((step) => !steps.includes(step));
  if (unknown !== undefined) throw new UserError(`--only has no row "${unknown}"; choose from ${steps.join(', ')}`, 2);
  for (const [setting, option] of settingOptions()) {
    if (settings[setting] === undefined || suites.some(([, { takes }]) => takes.includes(setting))) continue;
    throw new UserError(`${option.long} does not apply to this suite`, 2);
  }
  // Given a file system, `all` means the suites that can run on it.
  const canRun = ({ takes }: Suite): boolean =>
    (['cluster', 'dir'] as const).every((target) => !settings[target] || takes.includes(target));
  return suites.filter(
    ([, suite]) => canRun(suite) && suite.steps.some((step) => settings.only?.includes(step) ?? true),
  );
}

function show({ suite, rows }: SuiteResult): void {
  for (const [chart, group] of groupBy(rows, (row) => row.chart))
    print(`${suite}: ${chart}\n${table(tableOf(group))}\n`);
}

async function bench(names: readonly string[], options: Options): Promise<void> {
  const settings = { ...options, durationMs: options.duration };
  const label = options.label ?? options.dir?.[0] ?? 'MeridianFS';
  const begun = beginResults(label, ['meridianfs', ...process.argv.slice(2)].join(' '));
  const interrupted = stopRequested();
  const suites: SuiteResult[] = [];
  let failure: unknown;
  for (const [name, suite] of await chosenSuites(names, settings)) {
    const bar = showProgress(name, 'steps');
    const progress = (activity: string, done: number, total: number): void =>
      bar.update(Math.floor(done * 100) / 100, total, `${name}: ${activity}`);
    const outcome = await runSuite(suite, settings, { progress, warn: tell }, interrupted);
    bar.stop();
    failure = outcome.failure;
    const why = failure === undefined ? undefined : messageOf(failure);
    suites.push({ suite: name, method: suite.method, rows: outcome.rows, failure: why });
    if (!options.json) show(suites.at(-1)!);
    if (failure !== undefined) break;
  }
  if (suites.some(({ rows }) => rows.length > 0)) {
    if (options.json) printJson({ ...begun, suites });
    if (options.report) writeFileSync(options.report, reportPage([{ ...begun, suites }]));
  }
  if (failure !== undefined) throw failure;
}

function merge(paths: readonly string[], { report, headline }: { report?: string; headline?: string }): void {
  if (!report && !headline) throw new UserError('name what to write: --report FILE, --headline FILE or both', 2);
  const results = mediansOfRepeats(paths.map(readResults));
  if (headline) writeFileSync(headline, headlineChart(results));
  if (report) writeFileSync(report, reportPage(results));
}

export function define(command: Command): void {
  const short = Object.keys(SUITES).filter((name) => !SUITES[name]!.long);
  const listings = { ...SUITES, all: { summary: short.join(', ') } };
  for (const [name, { summary }] of Object.entries(listings)) {
    const suite = command
      .command(name)
      .description(summary)
      .option('--json', 'print the results as JSON, which "bench merge" reads')
      .option('--report <FILE>', 'write one HTML page of charts', writableFile)
      .option('--label <text>', 'what to call these results when they are merged')
      .option('--only <ROWS>', 'only these, separated by commas', (text) => text.split(','))
      .option('--quick', 'tiny sizes, to see that it runs')
      .option('--scratch <DIR>', 'where the data of new clusters goes (default: the temporary directory)', directory)
      .action((options: Options) => bench(name === 'all' ? short : [name], options));
    for (const [, option] of settingOptions()) suite.addOption(option);
  }
  command
    .command('merge')
    .description('put saved results side by side; repeats of one command give their medians')
    .argument('<RESULTS...>', 'files with the output of --json')
    .option('--report <FILE>', 'write one HTML page of charts', writableFile)
    .option('--headline <FILE>', 'write the everyday rows as one SVG chart', writableFile)
    .action(merge);
}
