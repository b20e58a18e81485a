import type { Logger } from '../runtime/index.js';
import { createLogger } from '../runtime/real/logger.js';
import { bond } from './lifecycle.js';
import type { LogOptions } from './options.js';

/** JSON in the file, if there is one; readable lines on a terminal, or wherever standard error leads if there is none. */
export function openLog(name: string, { logFile, logLevel }: LogOptions): Logger {
  const settings = { name, file: logFile, level: logLevel };
  // All of `dev`'s children share its terminal.
  if (bond === 'tied') return createLogger({ ...settings, stderr: 'always', stderrLevel: 'error' });
  return createLogger({ ...settings, stderr: logFile ? 'terminal' : 'always' });
}
