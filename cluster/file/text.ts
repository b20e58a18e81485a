// Reads a text file however an editor saved it.
import { readFileSync, statSync } from 'node:fs';
import { messageOf, UserError } from '../../runtime/errors.js';

const MAX_FILE_BYTES = 1 << 20;

/** YAML starts with an ASCII character, so UTF-16 shows by its zero bytes even with no byte-order mark. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}

/**
 * With no byte-order mark and plain line ends. Bytes that fit no character become U+FFFD, which is harmless in a
 * comment and refused in a value.
 */
export function decodeText(bytes: Uint8Array): string {
  return new TextDecoder(encodingOf(bytes))
    .decode(bytes)
    .replace(/^\ufeff+/, '')
    .replace(/\r+\n?/g, '\n');
}

export function readText(path: string): string {
  let problem: string;
  try {
    const stats = statSync(path);
    if (stats.isDirectory()) problem = 'it is a directory';
    else if (stats.size > MAX_FILE_BYTES) problem = 'it is larger than 1 MiB';
    else return decodeText(readFileSync(path));
  } catch (error) {
    problem = (error as NodeJS.ErrnoException).code === 'ENOENT' ? 'there is no such file' : messageOf(error);
  }
  throw new UserError(`cannot read ${path}: ${problem}`, 2);
}
