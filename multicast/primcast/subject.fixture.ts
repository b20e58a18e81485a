import type { Subject } from '../cluster.fixture.js';
import type { PrimCastTuning } from './index.js';

export const primcastWith = (tuning: Partial<PrimCastTuning>): Subject => ({
  protocol: 'primcast',
  options: { primcast: tuning },
  shortLog: { primcast: { retainBatches: 12, trimBatches: 3, ...tuning } },
});

export const PRIMCAST = primcastWith({});
