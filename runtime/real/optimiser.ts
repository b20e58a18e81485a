import { setFlagsFromString } from 'node:v8';

/**
 * Node 20 has no cheap tier of optimisation, and spent a fifth of a burst of work compiling code that was only
 * lukewarm. This makes it wait about four times as long. Later releases have that tier, and not this flag.
 */
export function optimiseLater(): void {
  if (process.versions.v8.startsWith('11.')) setFlagsFromString('--interrupt-budget=250000');
}
