// Looks for an order of some operations that respects real time and a model. After Wing and Gong, "Testing and
// Verifying Concurrent Objects", with the memory of dead ends from Gavin Lowe, "Testing for Linearizability".
import { SeededRandom } from '../../runtime/simulated/index.js';
import type { Call } from '../history.js';

const MAX_STEPS = 2_000_000;
const HASH_RANGE = 2 ** 52;

/** A model's state: strings under keys. What was never set is empty. */
export interface State {
  get(key: string): string;
  set(key: string, value: string): void;
}

export interface Operation {
  readonly call: Call;
  readonly start: number;
  /** Infinity for one that need not happen at all. */
  readonly end: number;
  /** False if it never sets anything. */
  readonly changes: boolean;
  /** Applies it, and says whether the model would have given the same answer. */
  fits(state: State): boolean;
}

export type Verdict =
  | { readonly kind: 'found'; readonly order: readonly Operation[] }
  /** `culprit` is what could not be placed in the longest order that was found. */
  | { readonly kind: 'none' | 'gave up'; readonly culprit: Operation };

interface Link {
  readonly operation: Operation;
  readonly hash: number;
  previous: Link;
  next: Link | undefined;
}

class Search implements State {
  readonly order: Link[] = [];
  culprit: Operation | undefined;
  steps = 0;
  /** Heads the list of what is yet to be placed, by start. */
  private readonly head = {} as Link;
  private readonly values = new Map<string, string>();
  private readonly undoLog: [key: string, value: string][] = [];
  private readonly random = new SeededRandom(1);
  private readonly hashes = new Map<string, number>();
  private readonly deadEnds = new Set<number>();
  /** Of the state and the set of placed operations: the sum of a random number for each part. */
  private hash = 0;

  constructor(operations: readonly Operation[]) {
    let previous = this.head;
    for (const operation of operations.toSorted((a, b) => a.start - b.start)) {
      previous = previous.next = { operation, hash: this.random.id() % HASH_RANGE, previous, next: undefined };
    }
  }

  get(key: string): string {
    return this.values.get(key) ?? '';
  }

  set(key: string, value: string): void {
    this.undoLog.push([key, this.get(key)]);
    this.store(key, value);
  }

  extend(): boolean {
    const placed = this.order.length;
    // A read that fits now can do no harm, so it is no choice.
    let candidates = this.candidates();
    while (candidates.filter((link) => !link.operation.changes && this.tryToPlace(link)).length > 0) {
      candidates = this.candidates();
    }
    if (candidates.every(({ operation }) => operation.end === Infinity)) return true;
    if (!this.deadEnds.has(this.hash) && this.steps++ < MAX_STEPS) {
      this.deadEnds.add(this.hash);
      candidates.sort((a, b) => a.operation.end - b.operation.end || 0);
      const { operation: due } = candidates[0] as Link;
      if (!this.culprit || due.end > this.culprit.end) this.culprit = due;
      const [placedNow, logged] = [this.order.length, this.undoLog.length];
      for (const link of candidates) {
        if (link.operation.changes && this.tryToPlace(link) && this.extend()) return true;
        this.unplace(placedNow);
        while (this.undoLog.length > logged) this.store(...(this.undoLog.pop() as [string, string]));
      }
    }
    this.unplace(placed);
    return false;
  }

  /** What may come next: all that started before the first of the rest ended. */
  private candidates(): Link[] {
    const links: Link[] = [];
    for (let link = this.head.next, limit = Infinity; link && link.operation.start <= limit; link = link.next) {
      links.push(link);
      limit = Math.min(limit, link.operation.end);
    }
    return links;
  }

  private tryToPlace(link: Link): boolean {
    if (!link.operation.fits(this)) return false;
    link.previous.next = link.next;
    if (link.next) link.next.previous = link.previous;
    this.order.push(link);
    this.addToHash(link.hash);
    return true;
  }

  private unplace(count: number): void {
    while (this.order.length > count) {
      const link = this.order.pop() as Link;
      link.previous.next = link;
      if (link.next) link.next.previous = link;
      this.addToHash(HASH_RANGE - link.hash);
    }
  }

  private store(key: string, value: string): void {
    this.addToHash(HASH_RANGE - this.hashOf(key, this.get(key)));
    this.addToHash(this.hashOf(key, value));
    this.values.set(key, value);
  }

  private hashOf(key: string, value: string): number {
    const pair = `${key}=${value}`;
    if (!this.hashes.has(pair)) this.hashes.set(pair, this.random.id() % HASH_RANGE);
    return this.hashes.get(pair) as number;
  }

  private addToHash(amount: number): void {
    this.hash = (this.hash + amount) % HASH_RANGE;
  }
}

export function findOrder(operations: readonly Operation[]): Verdict {
  const search = new Search(operations);
  if (search.extend()) return { kind: 'found', order: search.order.map(({ operation }) => operation) };
  return { kind: search.steps > MAX_STEPS ? 'gave up' : 'none', culprit: search.culprit as Operation };
}
