/** A program in a burst of calls asks again within this long. */
const GAP_MS = 0.15;
/** A spell of polling that catches fewer requests has cost more than it saved. */
const CATCHES_TO_PAY = 2;
const MAX_SKIPPED = 127;

/**
 * Keeps the event loop from sleeping between the requests of a burst. Waking an idle core takes longer than most
 * requests do, above all in a virtual machine. It backs off when calls are sparse, or the caller needs this core.
 */
export class Polling {
  private toSkip: number;
  private backoff = 0;
  private isRunning = false;
  private hasHeard = false;
  private isWaiting = false;
  private catches = 0;
  private untilMs = 0;

  constructor(cores: number) {
    this.toSkip = cores > 1 ? 0 : Infinity;
  }

  heard(): void {
    this.hasHeard = true;
    if (this.isRunning || this.toSkip-- > 0) return;
    this.isRunning = true;
    setImmediate(this.turn);
  }

  private readonly turn = (): void => {
    const nowMs = performance.now();
    if (this.hasHeard) this.untilMs = nowMs + GAP_MS;
    if (this.hasHeard && this.isWaiting) this.catches++;
    this.isWaiting = !this.hasHeard;
    this.hasHeard = false;
    if (nowMs < this.untilMs) return void setImmediate(this.turn);
    this.toSkip = this.backoff = this.catches >= CATCHES_TO_PAY ? 0 : Math.min(2 * this.backoff + 1, MAX_SKIPPED);
    this.isRunning = this.isWaiting = false;
    this.catches = 0;
  };
}
