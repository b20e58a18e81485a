// Each file here is the code of one kind of worker process.
import { startWorker, type Worker } from '../harness/worker.js';
import type { Context } from '../suite.js';

interface Jobs {
  everyday: typeof import('./everyday.js');
}

export type Job<Name extends keyof Jobs> = Worker<Jobs[Name]>;

export function startJob<Name extends keyof Jobs>(context: Context, name: Name): Promise<Job<Name>> {
  return startWorker(context, new URL(`./${name}.js`, import.meta.url));
}
