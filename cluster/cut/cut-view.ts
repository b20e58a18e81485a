import { replicasNear } from '../../metadata/index.js';
import { VIEW_EXPIRY_MS, type Pages } from '../../metadata/upkeep/index.js';
import type { Scan, Scanned, UpkeepRequest } from '../../proto/generated/upkeep.js';
import { every, UserError, type KeyRange, type Timer } from '../../runtime/index.js';
import type { Primaries } from './primaries.js';
import { takeCut } from './rounds.js';

const SCAN_TIMEOUT_MS = 20_000;
const NOTICE_TIMEOUT_MS = 1000;

/** A range, and how to read it if not as the live pairs. */
export type ScanRequest = KeyRange & Partial<Pick<Scan, 'snapshot' | 'mode' | 'sought'>>;

/** Something that gives the pieces of a scan over one partition. */
export type Scanner = (request: ScanRequest) => AsyncIterable<Scanned>;

export async function* piecesOf(
  view: number,
  request: ScanRequest,
  fetch: (scan: Scan) => Promise<Scanned>,
): AsyncGenerator<Scanned> {
  for (let gte: string | undefined = request.gte; gte !== undefined;) {
    const piece: Scanned = await fetch({ view, snapshot: 0, mode: 'pairs', sought: [], ...request, gte });
    yield piece;
    gte = piece.next;
  }
}

export function pagesFrom(scanner: Scanner, snapshot = 0): Pages {
  return async function* (range) {
    for await (const { pairs } of scanner({ ...range, snapshot })) yield pairs.map(({ key, value }) => [key, value]);
  };
}

/** Scans a view, or with view 0 a snapshot, on any replica that has it. */
export class RemoteScans {
  private readonly answering = new Map<number, string>();

  constructor(
    protected readonly primaries: Primaries,
    protected readonly view: number,
  ) {}

  replicasOf(partition: number): string[] {
    const { topology, region } = this.primaries.access;
    return replicasNear(topology.current, partition, region);
  }

  scanner(partition: number): Scanner {
    return (request) => piecesOf(this.view, request, (scan) => this.fromAny(partition, scan));
  }

  /** Undefined if the replica does not answer, or lacks what is asked for. */
  async from(node: string, partition: number, scan: Omit<Scan, 'view'>): Promise<Scanned | undefined> {
    const call = { partition, request: { ...scan, kind: 'scan' as const, view: this.view } };
    return (await this.primaries.client.call(node, call, SCAN_TIMEOUT_MS).catch(() => undefined))?.scanned;
  }

  private async fromAny(partition: number, scan: Scan): Promise<Scanned> {
    const first = this.answering.get(partition) ?? this.primaries.nodeOf(partition);
    for (const node of new Set([...(first ? [first] : []), ...this.replicasOf(partition)])) {
      const piece = await this.from(node, partition, scan);
      if (!piece) continue;
      this.answering.set(partition, node);
      return piece;
    }
    const why = this.view === 0 ? 'its nodes are down, or the snapshot was deleted' : 'its nodes went down meanwhile';
    throw new UserError(`cannot read partition "${this.primaries.nameOf(partition)}": ${why}`);
  }
}

/** Every partition as it was at one cut, on all its replicas, for as long as this is open. Writes go on meanwhile. */
export class CutView extends RemoteScans {
  private readonly keepAlive: Timer;

  private constructor(primaries: Primaries, view: number) {
    super(primaries, view);
    const keep = (): void => void this.tellAll({ kind: 'keepView', view });
    this.keepAlive = every(primaries.access.runtime.clock, VIEW_EXPIRY_MS / 6, keep);
  }

  static async during<T>(primaries: Primaries, work: (view: CutView) => Promise<T>): Promise<T> {
    const { view } = await takeCut(primaries, false, () => {
      const view = primaries.access.runtime.random.id();
      const chore = Promise.resolve({ kind: 'openView' as const, view });
      return { view, chore, succeeded: () => true, undo: () => Promise.resolve() };
    });
    const open = new CutView(primaries, view);
    try {
      return await work(open);
    } finally {
      open.keepAlive.cancel();
      await open.tellAll({ kind: 'closeView', view });
    }
  }

  private async tellAll(request: UpkeepRequest): Promise<void> {
    const { client, partitions } = this.primaries;
    await Promise.allSettled(
      partitions.flatMap((partition) =>
        this.replicasOf(partition).map((node) => client.call(node, { partition, request }, NOTICE_TIMEOUT_MS)),
      ),
    );
  }
}
