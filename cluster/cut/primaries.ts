import { partitionOf, UPKEEP_SERVICE } from '../../metadata/index.js';
import type { Chore, SnapshotTable } from '../../proto/generated/snapshots.js';
import type { UpkeepCall, UpkeepReply, UpkeepRequest } from '../../proto/generated/upkeep.js';
import { present } from '../../proto/wire.js';
import {
  RefusedError,
  RemoteError,
  RpcClient,
  sleep,
  UserError,
  type LiveTopology,
  type Runtime,
} from '../../runtime/index.js';

const CALL_TIMEOUT_MS = 3000;
const RETRY_MS = 200;
/** Long enough for an election. */
export const PRIMARY_WAIT_MS = 6000;

/** What a command needs to work on a cluster. */
export interface ClusterAccess {
  readonly runtime: Runtime;
  readonly topology: LiveTopology;
  /** The region that the command runs in. */
  readonly region: string;
}

/** Finds the partitions' primaries and makes upkeep calls on them. */
export class Primaries {
  readonly client: RpcClient<UpkeepCall, UpkeepReply>;
  private readonly known = new Map<number, string>();

  constructor(readonly access: ClusterAccess) {
    this.client = new RpcClient(access.runtime, UPKEEP_SERVICE);
  }

  get partitions(): number[] {
    return this.access.topology.current.partitions.map(({ id }) => id);
  }

  nameOf(partition: number): string {
    return partitionOf(this.access.topology.current, partition).name;
  }

  /** The node that last answered as the primary. */
  nodeOf(partition: number): string | undefined {
    return this.known.get(partition);
  }

  /** One try, at the known primary or else at every voter. Undefined if none answered as the primary. */
  async call(partition: number, request: UpkeepRequest): Promise<UpkeepReply | undefined> {
    const known = this.known.get(partition);
    const ask = async (node: string): Promise<UpkeepReply> => {
      const reply = await this.client.call(node, { partition, request }, CALL_TIMEOUT_MS);
      if (reply.verdict === 'not_primary') throw new Error('not the primary');
      this.known.set(partition, node);
      return reply;
    };
    try {
      return await Promise.any(
        (known ? [known] : partitionOf(this.access.topology.current, partition).voters).map(ask),
      );
    } catch (error) {
      this.known.delete(partition);
      const { errors } = error as AggregateError;
      const refusal =
        errors.find((reason) => reason instanceof RemoteError && reason.message.includes('read-only')) ??
        (errors.every((reason) => reason instanceof RefusedError) ? errors[0] : undefined);
      if (refusal instanceof Error) throw new UserError(`the cluster refused: ${refusal.message}`);
      return undefined;
    }
  }

  /** For a chore that may be repeated. Returns the partition's table of snapshots afterwards. */
  order(partition: number, chore: Chore, waitMs = PRIMARY_WAIT_MS): Promise<SnapshotTable> {
    return this.insist(partition, { kind: 'order', chore }, waitMs);
  }

  /** A partition's table of snapshots, as it is now. */
  table(partition: number): Promise<SnapshotTable> {
    return this.insist(partition, { kind: 'prepare', writes: false }, PRIMARY_WAIT_MS);
  }

  unreachable(partitions: readonly number[]): UserError {
    const names = partitions.map((partition) => `"${this.nameOf(partition)}"`).join(', ');
    return new UserError(
      `cannot reach a primary of ${partitions.length > 1 ? 'partitions' : 'partition'} ${names}; ` +
        'bring the nodes that are down back (see `meridianfs status`) and try again',
    );
  }

  close(): void {
    this.client.close();
  }

  private async insist(partition: number, request: UpkeepRequest, waitMs: number): Promise<SnapshotTable> {
    const { clock } = this.access.runtime;
    for (const deadlineMs = clock.monotonicMs() + waitMs; ; await sleep(clock, RETRY_MS)) {
      const reply = await this.call(partition, request);
      if (reply?.verdict === 'done') return present(reply.table, 'table');
      if (clock.monotonicMs() >= deadlineMs) throw this.unreachable([partition]);
    }
  }
}
