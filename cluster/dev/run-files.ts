// DIR/run: a pid file for each process of a cluster on one machine.
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const POLL_MS = 50;

export class RunFiles {
  private readonly folder: string;

  constructor(directory: string) {
    this.folder = join(directory, 'run');
  }

  has(name: string): boolean {
    return existsSync(this.pathOf(name));
  }

  /** Returns the function that removes the file, unless it names another process by then. */
  write(name: string, pid: number): () => void {
    const path = this.pathOf(name);
    mkdirSync(this.folder, { recursive: true });
    writeFileSync(`${path}.new`, `${pid}\n`);
    renameSync(`${path}.new`, path);
    return () => {
      if (existsSync(path) && Number(readFileSync(path, 'utf8')) === pid) rmSync(path, { force: true });
    };
  }

  /** Waits, for at most `limitMs`, until the processes whose names match have ended. */
  async outlive(names: RegExp, limitMs: number): Promise<void> {
    const watched = readdirSync(this.folder)
      .flatMap((file) => /^(.*)\.pid$/.exec(file)?.[1] ?? [])
      .filter((name) => names.test(name));
    const deadline = performance.now() + limitMs;
    while (watched.some((name) => this.isRunning(name)) && performance.now() < deadline) await sleep(POLL_MS);
  }

  /** The command line tells it from a zombie, and from a stranger that has the same pid. */
  private isRunning(name: string): boolean {
    try {
      const pid = Number(readFileSync(this.pathOf(name), 'utf8'));
      return readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes('cluster.yaml\0');
    } catch {
      return false;
    }
  }

  private pathOf(name: string): string {
    return join(this.folder, `${name}.pid`);
  }
}
