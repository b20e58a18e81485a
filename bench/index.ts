import type { Suite } from './suite.js';

export { runSuite, type Observer } from './harness/run.js';
export { headlineChart, reportPage } from './report/index.js';
export { beginResults, groupBy, readResults, tableOf, type Results, type SuiteResult } from './results.js';
export type { Settings, Suite } from './suite.js';

interface Listing {
  readonly summary: string;
  /** It runs for too long to be part of `all`. */
  readonly long?: boolean;
  readonly load: () => Promise<{ suite: Suite }>;
}

export const SUITES: Readonly<Record<string, Listing>> = {
  everyday: { summary: 'small files, a large file, untar and hand-offs', load: () => import('./suites/everyday.js') },
};
