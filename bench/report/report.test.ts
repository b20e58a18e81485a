import { expect, test } from 'vitest';
import { distribution } from '../harness/statistics.js';
import { mediansOfRepeats } from '../results.js';
import { headlineChart, reportPage } from './index.js';

const results = (label, rows, suite = 'everyday') => ({
  format: 1,
  label,
  command: label,
  started: label,
  machine: label,
  suites: [{ suite, method: label, rows, failure: label }],
});
const row = (value, more = {}) => ({ chart: 'work', name: 'create', value, unit: 'files/s', kind: 'real', ...more });

test('text from a results file stays text', () => {
  const text = '</text></svg><script>alert("x")</script>';
  const words = { chart: text, name: text, series: text, unit: text, latency: distribution([1, 2]) };
  const rows = [row(1, words), row(1, { ...words, chart: `${text} 2`, at: { axis: text, value: 1 } })];
  const all = [results(text, rows), results(text, rows, text)];
  for (const output of [reportPage(all), headlineChart(all)]) {
    expect(output).toContain('&#60;script&#62;');
    expect(output).not.toMatch(/<script|alert\("/);
  }
});

test('merged results share a scale in each row', () => {
  const chart = headlineChart([results('ours', [row(400)]), results('theirs', [row(100)])]);
  const [ours, theirs] = [...chart.matchAll(/width="([\d.]+)" height="12"/g)].map(([, width]) => Number(width));
  expect(ours / theirs).toBeCloseTo(4, 1);
  expect(chart).toMatch(/>ours<[^]*>theirs<[^]*>400 files\/s<[^]*>100 files\/s</);
});

test('repeats of one command give the median of each row', () => {
  const run = (label, create, unlink) => results(label, [row(create), row(unlink, { name: 'unlink' })]);
  const merged = mediansOfRepeats([
    run('ours', 30, 2),
    run('theirs', 7, 8),
    run('ours', 100, 1),
    run('ours', 4, 9),
    { ...run('ours', 5, 6), command: 'with --tls' },
  ]);
  expect(merged.map(({ label, suites }) => [label, ...suites[0].rows.map(({ value }) => value)])).toEqual([
    ['ours', 30, 2],
    ['theirs', 7, 8],
    ['ours', 5, 6],
  ]);
});

test('zeros, single points and wide ranges can be drawn', () => {
  const line = (chart, values) => values.map((value) => row(value, { chart, at: { axis: 'load', value } }));
  const rows = [row(0), ...line('zero', [0]), ...line('one', [5]), ...line('wide', [0.001, 1e6])];
  expect(reportPage([results('ours', rows)])).not.toMatch(/NaN|Infinity|undefined/);
});

test('a percentile is the sample of the nearest rank', () => {
  const { ms } = distribution(Array.from({ length: 200 }, (_, index) => 200 - index));
  expect([ms[0], ms[50], ms[99], ms[100]]).toEqual([1, 100, 198, 200]);
});
