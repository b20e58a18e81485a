export type { Loss } from './disk.js';
export type { LogLevel } from './logger.js';
export { SeededRandom } from './random.js';
export * from './simulation.js';
