// Streaming one replica's state to another that has fallen behind the log.
import type { CheckpointCall, CheckpointPage } from '../proto/generated/peer.js';
import { RpcClient, type Runtime, type Store, type StoreSnapshot, type Timer } from '../runtime/index.js';
import { CHECKPOINT_SERVICE } from './services.js';
import { FORMAT } from './state/keys.js';

const PAGE = { limit: 8192, limitBytes: 1 << 20 };
const PAGE_TIMEOUT_MS = 10_000;
const MAX_OPEN_CHECKPOINTS = 8;

/** The donor's side. The partition goes on serving, since pages come from a snapshot of the store. */
export class CheckpointSource {
  private readonly open = new Map<number, { snapshot: StoreSnapshot; expiry?: Timer }>();

  constructor(
    private readonly runtime: Runtime,
    private readonly takeSnapshot: () => Promise<StoreSnapshot>,
  ) {}

  async page({ checkpoint, fromKey }: CheckpointCall): Promise<CheckpointPage> {
    const id = checkpoint || (await this.begin());
    const open = this.open.get(id);
    if (!open) throw new Error('the checkpoint has expired');
    open.expiry?.cancel();
    open.expiry = this.runtime.clock.after(2 * PAGE_TIMEOUT_MS, () => void this.end(id));
    const pairs = await open.snapshot.scan({ gte: fromKey, lt: '\uffff', ...PAGE });
    if (pairs.length === 0) await this.end(id);
    return { checkpoint: id, pairs: pairs.map(([key, value]) => ({ key, value })) };
  }

  async close(): Promise<void> {
    for (const id of [...this.open.keys()]) await this.end(id);
  }

  private async begin(): Promise<number> {
    if (this.open.size >= MAX_OPEN_CHECKPOINTS) throw new Error('too many checkpoints are being read');
    const id = this.runtime.random.id();
    this.open.set(id, { snapshot: await this.takeSnapshot() });
    return id;
  }

  private async end(id: number): Promise<void> {
    const open = this.open.get(id);
    this.open.delete(id);
    open?.expiry?.cancel();
    await open?.snapshot.close();
  }
}

/** Copies everything but the format stamp, which marks the copy as complete. */
export async function copyCheckpoint(runtime: Runtime, donor: string, partition: number, into: Store): Promise<void> {
  const client = new RpcClient(runtime, CHECKPOINT_SERVICE);
  try {
    for (let call = { partition, checkpoint: 0, fromKey: '' }; ;) {
      const { checkpoint, pairs } = await client.call(donor, call, PAGE_TIMEOUT_MS);
      const last = pairs.at(-1);
      if (!last) return;
      await into.write(
        pairs.filter(({ key }) => key !== FORMAT),
        { sync: false },
      );
      call = { partition, checkpoint, fromKey: `${last.key}\0` };
    }
  } finally {
    client.close();
  }
}
