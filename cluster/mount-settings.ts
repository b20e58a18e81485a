/** The mount options of the command line. */
export interface MountSettings {
  readonly consistency: 'linearizable' | 'causal';
  readonly sync?: boolean;
  readonly cache: boolean;
  readonly driver?: 'kernel' | 'fuse-native';
  readonly readOnly?: boolean;
  readonly allowOther?: boolean;
  /** In milliseconds. The default is the cluster file's. */
  readonly giveUp?: number;
}
