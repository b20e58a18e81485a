/** The version of the store, the cursor and the wire protocol. */
export const FORMAT_VERSION = 1;

export interface PrimCastTuning {
  /** Propose wall-clock microseconds when they are ahead of the logical clock, which shortens convoys. */
  readonly hybridClock: boolean;
  /** How much released log is kept for a member that lags. One that lags more needs a checkpoint. */
  readonly retainBytes: number;
  readonly retainBatches: number;
  /** The log is trimmed in steps of at least this many batches, unless they are large. */
  readonly trimBatches: number;
  /** For tests alone, to show that the checkers notice: switches off a rule that safety depends on. */
  readonly unsafeWithout?: 'quorum-clock' | 'fsync' | 'admission';
}

export const DEFAULT_TUNING: PrimCastTuning = {
  hybridClock: true,
  retainBytes: 64 << 20,
  retainBatches: 65_536,
  trimBatches: 128,
};
