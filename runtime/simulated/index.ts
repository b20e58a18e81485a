export type { HardwareClock } from './clock.js';
export type { DiskOperation } from './device.js';
export type { Loss, SimulatedDisk } from './disk.js';
export type { LogLevel, LogLine } from './logger.js';
export type { SentMessage, SimulatedNetwork, TrafficFilter } from './network.js';
export { SeededRandom } from './random.js';
export * from './simulation.js';
