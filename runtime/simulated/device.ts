import type { Incarnation } from './incarnation.js';
import type { SeededRandom } from './random.js';
import type { Scheduler } from './scheduler.js';

export type DiskOperation = 'read' | 'write' | 'sync';

/** What the stores and files of one disk share. */
export interface Device {
  readonly random: SeededRandom;
  readonly syncLies: boolean;
  latencyMs(operation: DiskOperation): number;
  hasRoomFor(bytes: number, useReserve?: boolean): boolean;
  /** Asked once for each sync. */
  syncFailure(name: string): Error | undefined;
}

/** The operations of one open store or file. They finish in order, and never once their process is dead. */
export class IoQueue {
  private lastDoneMs = 0;

  constructor(
    private readonly scheduler: Scheduler,
    readonly device: Device,
    readonly owner: Incarnation,
  ) {}

  /** Operations that wait together finish together, as in a group commit. */
  inOrder<T>(operation: DiskOperation, effect: () => T): Promise<T> {
    this.lastDoneMs = Math.max(this.lastDoneMs, this.scheduler.nowMs + this.device.latencyMs(operation));
    return this.finishAt(this.lastDoneMs, effect);
  }

  /** Does not wait for the writes ahead of it. */
  read<T>(effect: () => T): Promise<T> {
    return this.finishAt(this.scheduler.nowMs + this.device.latencyMs('read'), effect);
  }

  reject(error: Error): Promise<never> {
    return this.inOrder('write', () => {
      throw error;
    });
  }

  private finishAt<T>(atMs: number, effect: () => T): Promise<T> {
    return new Promise((resolve, reject) => {
      this.scheduler.at(atMs, () => {
        if (!this.owner.alive) return;
        try {
          const result = effect();
          this.owner.run(() => resolve(result));
        } catch (error) {
          this.owner.run(() => reject(error));
        }
      });
    });
  }
}
