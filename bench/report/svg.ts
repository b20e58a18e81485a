// Charts as SVG text. All text goes through `escape`.
import { formatValue } from '../results.js';

const COLOURS = ['#0072b2', '#e69f00', '#009e73', '#cc79a7', '#d55e00', '#56b4e9', '#6b6b6b', '#7b3294', '#8c6d31'];
const WIDTH = 860;
const LINE = 18;
/** About the mean width of a character. */
const CHARACTER = 7;
const MAX_LABEL = 48;

export interface BarGroup {
  readonly name: string;
  readonly bars: readonly { readonly series: string; readonly value: number; readonly note: string }[];
}

export interface Line {
  readonly series: string;
  readonly points: readonly (readonly [x: number, y: number])[];
}

/** For HTML and XML alike. XML has no way to write most control characters. */
export function escape(text: string): string {
  return text.replace(/[&<>"']/g, (special) => `&#${special.charCodeAt(0)};`).replace(/\p{Cc}/gu, '\ufffd');
}

const shortened = (label: string): string => (label.length > MAX_LABEL ? `${label.slice(0, MAX_LABEL - 1)}…` : label);
const colour = (index: number): string => COLOURS[index % COLOURS.length]!;
const round = (position: number): string => position.toFixed(1);

function text(x: number, y: number, content: string, anchor = 'start'): string {
  return `<text x="${round(x)}" y="${round(y)}" text-anchor="${anchor}">${escape(content)}</text>`;
}

function box(x: number, y: number, width: number, height: number, fill: string): string {
  return `<rect x="${round(x)}" y="${round(y)}" width="${round(width)}" height="${height}" fill="${fill}"/>`;
}

/** The title and the legend. `bottom` is where the chart may begin. */
function heading(title: string, series: readonly string[]): { parts: string[]; bottom: number } {
  const parts = [`<g font-weight="bold" font-size="14">${text(10, 22, title)}</g>`];
  let [x, y] = [10, 44];
  for (const [index, label] of series.map(shortened).entries()) {
    if (label === '') continue;
    const width = 30 + label.length * CHARACTER;
    if (x + width > WIDTH) [x, y] = [10, y + LINE];
    parts.push(box(x, y - 10, 11, 11, colour(index)), text(x + 16, y, label));
    x += width;
  }
  return { parts, bottom: parts.length > 1 ? y + LINE : 40 };
}

function picture(title: string, height: number, parts: readonly string[]): string {
  const style = 'font-family="system-ui, sans-serif" font-size="12" fill="#222"';
  const frame = `width="${WIDTH}" viewBox="0 0 ${WIDTH} ${height}" role="img" aria-label="${escape(title)}"`;
  const body = [box(0, 0, WIDTH, height, '#fff'), ...parts].join('\n');
  return `<svg xmlns="http://www.w3.org/2000/svg" ${frame} ${style}>\n${body}\n</svg>\n`;
}

/** Bars start at zero. Each group has a scale of its own, unless `oneScale` is set. */
export function barChart(title: string, groups: readonly BarGroup[], oneScale: boolean): string {
  const all = groups.flatMap(({ bars }) => bars);
  const series = [...new Set(all.map((bar) => bar.series))];
  const { parts, bottom } = heading(title, series);
  const left = 20 + Math.max(...groups.map(({ name }) => shortened(name).length)) * CHARACTER;
  const room = WIDTH - left - 16 - Math.max(...all.map(({ note }) => shortened(note).length)) * CHARACTER;
  let y = bottom;
  for (const { name, bars } of groups) {
    const longest = Math.max(...(oneScale ? all : bars).map(({ value }) => value)) || 1;
    parts.push(text(left - 8, y + bars.length * 7 + 3, shortened(name), 'end'));
    for (const bar of bars) {
      const width = Math.max(1, (room * bar.value) / longest);
      parts.push(box(left, y, width, 12, colour(series.indexOf(bar.series))));
      parts.push(text(left + width + 5, y + 10, shortened(bar.note)));
      y += 14;
    }
    y += 10;
  }
  return picture(title, y, parts);
}

interface Axis {
  readonly ticks: readonly number[];
  /** From 0 to 1. */
  share(value: number): number;
}

/** Logarithmic for values that span more than a hundredfold; otherwise from zero. */
function axisFor(values: readonly number[]): Axis {
  const [least, most] = [Math.min(...values), Math.max(...values, Number.MIN_VALUE)];
  const upTo = (last: number): number[] => Array.from({ length: last + 1 }, (_, index) => index);
  if (least > 0 && most / least > 100) {
    const [low, high] = [Math.floor(Math.log10(least)), Math.ceil(Math.log10(most))];
    const ticks = upTo(high - low).map((index) => 10 ** (low + index));
    return { ticks, share: (value) => (Math.log10(value) - low) / (high - low) };
  }
  const top = most > Number.MIN_VALUE ? most : 1;
  const power = 10 ** Math.floor(Math.log10(top / 5));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((each) => top / each <= 6)!;
  const last = Math.ceil(top / step);
  return { ticks: upTo(last).map((index) => index * step), share: (value) => value / (last * step) };
}

export function lineChart(title: string, xName: string, yName: string, lines: readonly Line[]): string {
  const { parts, bottom } = heading(
    title,
    lines.map(({ series }) => series),
  );
  const [left, top, width, height] = [70, bottom + LINE, WIDTH - 100, 220];
  const points = lines.flatMap((line) => line.points);
  const [xAxis, yAxis] = [axisFor(points.map(([x]) => x)), axisFor(points.map(([, y]) => y))];
  const xOf = (value: number): number => left + width * xAxis.share(value);
  const yOf = (value: number): number => top + height * (1 - yAxis.share(value));
  for (const tick of yAxis.ticks) {
    parts.push(box(left, yOf(tick), width, 1, '#e3e3e3'), text(left - 6, yOf(tick) + 4, formatValue(tick), 'end'));
  }
  for (const tick of xAxis.ticks) {
    parts.push(box(xOf(tick), top, 1, height, '#e3e3e3'));
    parts.push(text(xOf(tick), top + height + 16, formatValue(tick), 'middle'));
  }
  parts.push(text(10, top - 12, yName), text(left + width / 2, top + height + 34, xName, 'middle'));
  for (const [index, line] of lines.entries()) {
    const places = line.points.map(([x, y]) => [round(xOf(x)), round(yOf(y))]);
    parts.push(`<polyline points="${places.join(' ')}" fill="none" stroke="${colour(index)}" stroke-width="2"/>`);
    parts.push(...places.map(([x, y]) => `<circle cx="${x}" cy="${y}" r="3" fill="${colour(index)}"/>`));
  }
  return picture(title, top + height + 44, parts);
}
