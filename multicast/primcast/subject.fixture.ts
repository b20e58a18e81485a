import type { Subject } from '../cluster.fixture.js';

export const PRIMCAST: Subject = {
  protocol: 'primcast',
  shortLog: { primcast: { retainBatches: 12, trimBatches: 3 } },
};
