import type { Clock } from './clock.js';
import type { Network } from './network.js';
import type { Disk } from './storage.js';

export interface Random {
  /** In [0, 1). */
  fraction(): number;
  /** A positive safe integer that no other call, on any process, is expected to return. */
  id(): number;
}

/** The part of pino's logger that we use. Users' text goes in the fields, never in the message. */
export interface Logger {
  debug(fields: object, message: string): void;
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
  child(fields: Record<string, string | number>): Logger;
}

/** All that protocol code may use of the outside world, so that the simulator can stand in for it. */
export interface Runtime {
  readonly clock: Clock;
  readonly random: Random;
  readonly network: Network;
  readonly log: Logger;
  /** Ends the process because an invariant is broken or its disk has failed: better stopped than corrupt. */
  fatal(error: unknown): void;
}

export interface NodeRuntime extends Runtime {
  readonly node: string;
  readonly disk: Disk;
}
