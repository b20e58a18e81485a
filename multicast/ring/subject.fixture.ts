import type { Subject } from '../cluster.fixture.js';

// A ring's log is always trimmed as far as its live members allow.
export const RING: Subject = { protocol: 'ring', shortLog: {} };
export const RIDGE: Subject = { protocol: 'ridge', shortLog: {} };
