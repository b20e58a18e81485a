/**
 * How long a fetch from one place takes if it waits behind no other. Counting that wait would make read-ahead feed its
 * own growth, so only a fetch that began alone can raise the estimate.
 */
export class RoundTrip {
  /** Undefined until a fetch has succeeded. */
  ms: number | undefined;
  private fetching = 0;

  /** Returns the function to call when the fetch ends: with the time that it took, unless it failed. */
  begin(): (tookMs?: number) => void {
    const isAlone = this.fetching++ === 0;
    return (tookMs) => {
      this.fetching--;
      if (tookMs === undefined) return;
      const knownMs = this.ms ?? tookMs;
      this.ms = Math.min(tookMs, isAlone ? (knownMs + tookMs) / 2 : knownMs);
    };
  }
}
