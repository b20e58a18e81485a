import { LRUCache } from 'lru-cache';
import type { BlockId, Blocks } from '../../datastore/index.js';
import type { Clock } from '../../runtime/index.js';
import type { Counters } from '../context.js';
import type { StagedBlock } from './staged-block.js';

const CACHE_BYTES = 128 << 20;
/** What has gone unused for this long makes way, however much room there is: most of it is deleted or in the kernel. */
const UNUSED_MS = 60_000;
const PIECE_OVERHEAD_BYTES = 300;
const MAX_PIECES_OF_BLOCK = 16;

/** Part of a block, fetched or on its way. */
interface Piece {
  readonly start: number;
  readonly end: number;
  data: Buffer | Promise<Buffer>;
}

interface Cached {
  readonly id: BlockId;
  readonly pieces: readonly Piece[];
  usedAtMs: number;
}

/** Blocks never change, so this cache needs no lease and no invalidation. */
export class BlockCache {
  /** A running average of how long a fetch takes. */
  roundTripMs = 1;
  private sweptAtMs = 0;
  private readonly staged = new Map<BlockId, StagedBlock>();
  private readonly cached = new LRUCache<BlockId, Cached>({
    maxSize: CACHE_BYTES,
    sizeCalculation: ({ pieces }) =>
      pieces.reduce((bytes, { start, end }) => bytes + end - start + PIECE_OVERHEAD_BYTES, 1),
  });

  constructor(
    private readonly blocks: Blocks,
    private readonly clock: Clock,
    private readonly counters: Counters,
    private readonly isEnabled: boolean,
  ) {}

  stage(block: StagedBlock): void {
    this.staged.set(block.id, block);
  }

  unstage(block: StagedBlock, keep: boolean): void {
    if (this.staged.delete(block.id) && keep) this.add(block.id, { start: 0, end: block.length, data: block.finish() });
  }

  forget(id: BlockId): void {
    this.cached.delete(id);
  }

  /** Undefined unless the whole range is here or on its way. */
  find(id: BlockId, start: number, end: number): Buffer | Promise<Buffer> | undefined {
    const staged = this.staged.get(id);
    if (staged) return staged.slice(start, end);
    const cached = this.cached.get(id);
    if (!cached) return undefined;
    cached.usedAtMs = this.clock.monotonicMs();
    const piece = pieceWith(cached, start, end);
    if (!piece) return undefined;
    const cut = (data: Buffer): Buffer => data.subarray(start - piece.start, end - piece.start);
    return piece.data instanceof Promise ? piece.data.then(cut) : cut(piece.data);
  }

  /** Starts a fetch that nobody waits for yet. */
  prefetch(id: BlockId, start: number, end: number, regions: readonly string[]): void {
    if (this.staged.has(id) || pieceWith(this.cached.peek(id), start, end)) return;
    this.fetch(id, start, end, regions).catch(() => undefined);
  }

  /** Rejects with `BlockError`. */
  fetch(id: BlockId, start: number, end: number, regions: readonly string[]): Promise<Buffer> {
    const startedMs = this.clock.monotonicMs();
    this.counters.blockReads++;
    const data = this.blocks.read(id, start, end - start, regions).then(
      (bytes) => {
        this.roundTripMs += (this.clock.monotonicMs() - startedMs - this.roundTripMs) / 8;
        return (piece.data = bytes);
      },
      (error: unknown) => {
        this.forget(id);
        throw error;
      },
    );
    const piece: Piece = { start, end, data };
    this.add(id, piece);
    return data;
  }

  private add(id: BlockId, piece: Piece): void {
    if (!this.isEnabled) return;
    const known = this.cached.peek(id)?.pieces ?? [];
    const others = known.filter(({ start, end }) => start < piece.start || end > piece.end);
    const nowMs = this.clock.monotonicMs();
    this.cached.set(id, { id, pieces: [piece, ...others.slice(0, MAX_PIECES_OF_BLOCK - 1)], usedAtMs: nowMs });
    if (nowMs - this.sweptAtMs > UNUSED_MS / 10) this.sweep(nowMs);
  }

  private sweep(nowMs: number): void {
    this.sweptAtMs = nowMs;
    const unused = [...this.cached.values()].filter(({ usedAtMs }) => nowMs - usedAtMs > UNUSED_MS);
    for (const { id } of unused) this.forget(id);
  }
}

function pieceWith(cached: Cached | undefined, start: number, end: number): Piece | undefined {
  return cached?.pieces.find((piece) => piece.start <= start && end <= piece.end);
}
