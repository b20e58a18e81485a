// One or several sets of results as a page that needs nothing else, and as the README's chart.
import { UserError } from '../../runtime/errors.js';
import { PERCENTILES } from '../harness/statistics.js';
import { formatValue, groupBy, tableOf, type Results } from '../results.js';
import type { Row } from '../suite.js';
import { barChart, escape, lineChart } from './svg.js';

/** As many as there are colours. */
const LINES_IN_CHART = 9;

const STYLE = `
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 860px; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 2em }
svg { max-width: 100%; height: auto; display: block; margin-top: 1.5em }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: 2px 14px 2px 0; border-bottom: 1px solid #eee; vertical-align: top }
td, dd { overflow-wrap: anywhere }
dt { font-weight: bold }
summary { cursor: pointer; color: #0072b2 }
.failure { color: #b00020 }`;

const joined = (...words: (string | undefined)[]): string => words.filter(Boolean).join(', ');

/** With several sets of results, their labels tell the series apart. */
function rowsOf(all: readonly Results[], suite: string): Row[] {
  const having = all.filter(({ suites }) => suites.some((each) => each.suite === suite));
  return having.flatMap(({ label, suites }) =>
    suites
      .filter((each) => each.suite === suite)
      .flatMap(({ rows }) => rows)
      .map((row) => (having.length > 1 ? { ...row, series: joined(label, row.series) } : row)),
  );
}

function bars(title: string, rows: readonly Row[], oneScale: boolean): string {
  const groups = groupBy(rows, ({ name }) => name).map(([name, group]) => ({
    name,
    bars: group.map(({ series = '', value, unit }) => ({ series, value, note: `${formatValue(value)} ${unit}` })),
  }));
  return barChart(title, groups, oneScale);
}

function valueChart(title: string, rows: readonly Row[]): string {
  const { at, unit } = rows[0]!;
  if (at && rows.every((row) => row.at)) {
    const named = new Set(rows.map(({ name }) => name)).size > 1;
    const lines = groupBy(rows, ({ name, series }) => joined(named ? name : undefined, series));
    const drawn = lines.map(([series, line]) => ({
      series,
      points: line.map((row) => [row.at!.value, row.value] as const),
    }));
    return lineChart(title, at.axis, unit, drawn);
  }
  const alone = new Set(rows.map(({ name }) => name)).size === rows.length;
  return bars(title, rows, (alone || unit === '×') && rows.every((row) => row.unit === unit));
}

/** Of a line, only the first point's distribution is drawn. The table has them all. */
function latencyCharts(title: string, rows: readonly Row[]): string[] {
  const timed = rows.filter(({ latency }) => latency);
  const lines = groupBy(timed, ({ name, series }) => joined(name, series)).map(([series, [first]]) => ({
    series: joined(series, first!.at && `${first!.at.axis}: ${first!.at.value}`),
    points: PERCENTILES.map((percent) => [percent, first!.latency!.ms[percent]] as const),
  }));
  const charts: string[] = [];
  for (let start = 0; start < lines.length; start += LINES_IN_CHART) {
    charts.push(lineChart(`${title}: distribution`, 'percentile', 'ms', lines.slice(start, start + LINES_IN_CHART)));
  }
  return charts;
}

function figure(chart: string, rows: readonly Row[]): string {
  const title = `${chart} (${[...new Set(rows.map(({ kind }) => kind))].join(' and ')})`;
  const lines = tableOf(rows).map((cells, index) => {
    const tag = index === 0 ? 'th' : 'td';
    return `<tr>${cells.map((cell) => `<${tag}>${escape(cell)}</${tag}>`).join('')}</tr>`;
  });
  const table = `<details><summary>The figures</summary><table>${lines.join('\n')}</table></details>`;
  return [valueChart(title, rows), ...latencyCharts(title, rows), table].join('\n');
}

export function reportPage(all: readonly Results[]): string {
  const runs = all.map(({ label, command, machine, started }) => {
    return `<dt>${escape(label)}</dt><dd><code>${escape(command)}</code><br>${escape(`${machine}; ${started}`)}</dd>`;
  });
  const suites = groupBy(
    all.flatMap((results) => results.suites),
    ({ suite }) => suite,
  ).flatMap(([suite, results]) => [
    `<h2>${escape(suite)}</h2>`,
    `<p>${escape(results[0]!.method)}</p>`,
    ...results.flatMap(({ failure }) => (failure ? `<p class="failure">Incomplete: ${escape(failure)}</p>` : [])),
    ...groupBy(rowsOf(all, suite), ({ chart }) => chart).map(([chart, rows]) => figure(chart, rows)),
  ]);
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>MeridianFS benchmarks</title>
<style>${STYLE}</style>
<h1>MeridianFS benchmarks</h1>
<dl>${runs.join('\n')}</dl>
<p>Real figures come from processes, disks and clocks. Simulated ones are in virtual time, with no limit on CPU or
bandwidth. Where bars are grouped, each group has its own scale, unless they are ratios.</p>
${suites.join('\n')}
</html>
`;
}

export function headlineChart(all: readonly Results[]): string {
  const rows = rowsOf(all, 'everyday');
  if (rows.length === 0) throw new UserError('the headline needs results of "meridianfs bench everyday"', 2);
  return bars('Everyday work: longer is better, and each row has its own scale', rows, false);
}
