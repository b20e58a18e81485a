import type { Logger } from '../runtime.js';

export type LogLevel = 'debug' | 'info' | 'warn' | 'error';

export interface LogLine {
  readonly atMs: number;
  readonly process: string;
  readonly level: LogLevel;
  readonly fields: object;
  readonly message: string;
}

const LEVELS: readonly LogLevel[] = ['debug', 'info', 'warn', 'error'];

export const SILENT: Logger = { debug() {}, info() {}, warn() {}, error() {}, child: () => SILENT };

export function loggerOf(write: (level: LogLevel, fields: object, message: string) => void, bound = {}): Logger {
  const at = (level: LogLevel) => (fields: object, message: string) => write(level, { ...bound, ...fields }, message);
  return {
    debug: at('debug'),
    info: at('info'),
    warn: at('warn'),
    error: at('error'),
    child: (fields) => loggerOf(write, { ...bound, ...fields }),
  };
}

function printable(_key: string, value: unknown): unknown {
  return value instanceof Error || typeof value === 'bigint' ? String(value) : value;
}

export function printerFrom(lowest: LogLevel): (line: LogLine) => void {
  return ({ atMs, process: name, level, fields, message }) => {
    if (LEVELS.indexOf(level) < LEVELS.indexOf(lowest)) return;
    const time = atMs.toFixed(3).padStart(11);
    process.stderr.write(`${time} ${name} ${level}: ${message} ${JSON.stringify(fields, printable)}\n`);
  };
}
