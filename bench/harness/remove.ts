import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

const REMOVE_LIMIT_MS = 300_000;

/** By another process, because the tree may be on a mount that hangs. It never enters a mount below `path`. */
export async function removeTree(path: string): Promise<void> {
  const options = { timeout: REMOVE_LIMIT_MS, killSignal: 'SIGKILL' } as const;
  await promisify(execFile)('rm', ['-rf', '--one-file-system', '--', path], options);
}
