import { MAX_BLOCK_BYTES } from '../../datastore/index.js';
import { endOf, MAX_HEADS_IN_QUERY, partitionOf, S_IFREG } from '../../metadata/index.js';
import type { Extent } from '../../proto/generated/namespace.js';
import type { CachedInode } from '../cache/inode-cache.js';
import type { MountContext } from '../context.js';
import type { Fetcher } from '../fetcher.js';
import type { Operation } from '../operation.js';
import { extentsInCache } from '../reader.js';
import type { Session } from '../session/session.js';

const SMALL_FILE_BYTES = 256 << 10;
const MAX_SIBLING_BYTES = 8 << 20;
/** The second file that is read in a listed directory suggests that the rest will be. */
const MISSES_BEFORE_SIBLINGS = 2;

/** Fetches what is likely to be read next. It works only under leases, and nothing depends on it. */
export class Prefetcher {
  constructor(
    private readonly context: MountContext,
    private readonly fetcher: Fetcher,
  ) {}

  /** Whole extents, so that one fetch serves all the reads of a block. */
  range(session: Session, file: CachedInode, start: number, end: number): void {
    const { blockCache, topology } = this.context;
    const { regions } = partitionOf(topology.current, session.partition);
    const overlaps = (extent: Extent): boolean => extent.offset < end && endOf(extent) > start;
    for (const extent of extentsInCache(file, Math.max(0, start - MAX_BLOCK_BYTES), end + MAX_BLOCK_BYTES)) {
      if (extent.block && overlaps(extent))
        blockCache.prefetch(extent.block, extent.blockOffset, extent.blockOffset + extent.length, regions);
    }
  }

  /** Called when a small file's extents are not cached. Fetches them along with its siblings', then their blocks. */
  async siblings(operation: Operation, session: Session, file: CachedInode): Promise<void> {
    const directory = session.cache.get(file.path.at(-3) ?? 0)?.directory;
    if (!directory || !isSmallAndUnread(file) || ++directory.headMisses < MISSES_BEFORE_SIBLINGS) return;
    const files: CachedInode[] = [];
    let bytes = 0;
    for (const { ino, type, slot } of directory.list(directory.prefetchedUpTo, MAX_HEADS_IN_QUERY)?.entries ?? []) {
      if (bytes > MAX_SIBLING_BYTES) break;
      directory.prefetchedUpTo = slot;
      const sibling = type === S_IFREG && ino !== file.ino ? session.cache.get(ino) : undefined;
      if (!sibling || !isSmallAndUnread(sibling)) continue;
      files.push(sibling);
      bytes += sibling.inode?.size ?? 0;
    }
    if (files.length === 0) return;
    await this.fetcher.prefill(operation, session, {
      kind: 'heads',
      ino: file.ino,
      others: files.map(({ ino }) => ino),
    });
    for (const each of [file, ...files]) if (each.inode) this.range(session, each, 0, SMALL_FILE_BYTES);
  }
}

function isSmallAndUnread(file: CachedInode): boolean {
  return file.inode !== undefined && file.inode.size <= SMALL_FILE_BYTES && file.missingChunk(0, 0) !== undefined;
}
