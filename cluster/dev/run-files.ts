// DIR/run: a pid file for each process of a cluster on one machine.
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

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

  private pathOf(name: string): string {
    return join(this.folder, `${name}.pid`);
  }
}
