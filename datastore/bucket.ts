import type { BlockId } from './blocks.js';
import type { PageRun, SealedBlock } from './checksums.js';

/** An object store that keeps a region's blocks. Calls retry for a while, then reject with `BlockError`. */
export interface Bucket {
  readonly name: string;
  /** What to show as the size of the region. An object store does not say how full it is. */
  readonly space: { readonly totalBytes: number; readonly freeBytes: number };
  put(block: SealedBlock): Promise<void>;
  /** The pages that cover a range, unchecked. Undefined if there is no such block. */
  read(id: BlockId, offset: number, length: number): Promise<PageRun | undefined>;
  /** In order of id. */
  list(prefix: string, after: BlockId, limit: number): Promise<{ ids: BlockId[]; more: boolean }>;
  remove(id: BlockId): Promise<void>;
  close(): void;
}
