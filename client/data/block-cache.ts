import { LRUCache } from 'lru-cache';
import type { BlockId, Blocks } from '../../datastore/index.js';
import type { Clock } from '../../runtime/index.js';
import type { Counters } from '../context.js';

const CACHE_BYTES = 128 << 20;
const PIECE_OVERHEAD_BYTES = 300;
const MAX_PIECES_OF_BLOCK = 16;

/** A block that writes are still filling, or that is not yet named by a committed batch. */
export class StagedBlock {
  length = 0;
  private parts: Buffer[] = [];

  constructor(
    readonly id: BlockId,
    readonly ino: number,
  ) {}

  append(data: Buffer): void {
    this.parts.push(data);
    this.length += data.length;
  }

  bytes(): Buffer {
    if (this.parts.length > 1) this.parts = [Buffer.concat(this.parts, this.length)];
    return this.parts[0] as Buffer;
  }

  /** Joins the parts only if the range spans several, so that reading back each write stays cheap. */
  slice(start: number, end: number): Buffer {
    let partEnd = this.length;
    for (let index = this.parts.length - 1; end <= partEnd && index >= 0; index--) {
      const part = this.parts[index] as Buffer;
      partEnd -= part.length;
      if (start >= partEnd) return part.subarray(start - partEnd, end - partEnd);
    }
    return this.bytes().subarray(start, end);
  }
}

/** Part of a block, fetched or on its way. */
interface Piece {
  readonly start: number;
  readonly end: number;
  data: Buffer | Promise<Buffer>;
}

/** Blocks never change, so this cache needs no lease and no invalidation. */
export class BlockCache {
  /** A running average of how long a fetch takes. */
  roundTripMs = 1;
  private readonly staged = new Map<BlockId, StagedBlock>();
  private readonly pieces = new LRUCache<BlockId, readonly Piece[]>({
    maxSize: CACHE_BYTES,
    sizeCalculation: (pieces) =>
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
    if (this.staged.delete(block.id) && keep) this.add(block.id, { start: 0, end: block.length, data: block.bytes() });
  }

  /** Undefined unless the whole range is here or on its way. */
  find(id: BlockId, start: number, end: number): Buffer | Promise<Buffer> | undefined {
    const staged = this.staged.get(id);
    if (staged) return staged.slice(start, end);
    const piece = this.pieces.get(id)?.find((known) => known.start <= start && end <= known.end);
    if (!piece) return undefined;
    const cut = (data: Buffer): Buffer => data.subarray(start - piece.start, end - piece.start);
    return piece.data instanceof Promise ? piece.data.then(cut) : cut(piece.data);
  }

  /** Starts a fetch that nobody waits for yet. */
  prefetch(id: BlockId, start: number, end: number, regions: readonly string[]): void {
    if (this.staged.has(id) || this.pieces.peek(id)?.some((known) => known.start <= start && end <= known.end)) return;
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
        this.pieces.delete(id);
        throw error;
      },
    );
    const piece: Piece = { start, end, data };
    this.add(id, piece);
    return data;
  }

  private add(id: BlockId, piece: Piece): void {
    if (!this.isEnabled) return;
    const others = (this.pieces.peek(id) ?? []).filter(({ start, end }) => start < piece.start || end > piece.end);
    this.pieces.set(id, [piece, ...others.slice(0, MAX_PIECES_OF_BLOCK - 1)]);
  }
}
