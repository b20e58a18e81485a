import { LRUCache } from 'lru-cache';
import type { Codec } from '../../proto/wire.js';
import { keysWithPrefix, scanPages, type Change, type Store } from '../../runtime/index.js';

const CACHE_BYTES = 24 << 20;
const DECODED_OVERHEAD_BYTES = 600;

/** The store cannot be read. Carrying on without it would let this replica differ from the others. */
export class StoreError extends Error {
  override readonly name = 'StoreError';
}

interface Unwritten {
  /** Undefined for a deleted record. */
  readonly value: object | undefined;
  readonly codec: Codec<object> | undefined;
  readonly cached: boolean;
}

const DELETED: Unwritten = { value: undefined, codec: undefined, cached: false };

/**
 * Decoded records over a store. Changes gather in memory, where repeated ones merge, until `write`. The log
 * already holds them durably, so nothing waits for that. Values are never changed in place.
 */
export class Records {
  private changed = new Map<string, Unwritten>();
  /** Changes on their way to the store, newest first. */
  private readonly writing: Map<string, Unwritten>[] = [];
  private readonly cache = new LRUCache<string, object>({ maxSize: CACHE_BYTES });

  constructor(readonly store: Store) {}

  get changes(): number {
    return this.changed.size;
  }

  get<T extends object>(key: string, codec: Codec<T>): T | undefined {
    let unwritten = this.changed.get(key);
    for (let at = 0; !unwritten && at < this.writing.length; at++) unwritten = this.writing[at]?.get(key);
    if (unwritten) return unwritten.value as T | undefined;
    return (this.cache.get(key) as T | undefined) ?? this.load(key, codec);
  }

  /** `cached` keeps the value in memory after it is written. It is for values that hold no view of a larger buffer. */
  put<T extends object>(key: string, codec: Codec<T>, value: T, cached = false): void {
    this.changed.set(key, { value, codec, cached });
  }

  delete(key: string): void {
    this.changed.set(key, DELETED);
  }

  /** Hands the changes so far to the store as one atomic batch, together with `extra`. */
  async write(extra: readonly Change[], sync: boolean): Promise<void> {
    const batch = this.changed;
    this.changed = new Map();
    this.writing.unshift(batch);
    const changes = [...extra];
    for (const [key, { value, codec, cached }] of batch) {
      const bytes = value && codec?.encode(value);
      changes.push({ key, value: bytes });
      if (bytes && cached) this.remember(key, value, bytes);
      else this.cache.delete(key);
    }
    await this.store.write(changes, { sync });
    this.writing.splice(this.writing.indexOf(batch), 1);
  }

  /** Reads the store alone, so it is for tables that are loaded at the start. */
  async loadAll<T>(prefix: string, codec: Codec<T>): Promise<[key: string, value: T][]> {
    const all: [string, T][] = [];
    for await (const page of scanPages(this.store, keysWithPrefix(prefix))) {
      for (const [key, bytes] of page) all.push([key, codec.decode(bytes)]);
    }
    return all;
  }

  private load<T extends object>(key: string, codec: Codec<T>): T | undefined {
    try {
      const bytes = this.store.get(key);
      if (!bytes) return undefined;
      const value = codec.decode(bytes);
      this.remember(key, value, bytes);
      return value;
    } catch (cause) {
      throw new StoreError('the metadata store cannot be read', { cause });
    }
  }

  private remember(key: string, value: object, bytes: Buffer): void {
    this.cache.set(key, value, { size: 4 * bytes.length + DECODED_OVERHEAD_BYTES });
  }
}
