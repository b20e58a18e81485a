import type { LeaseMark, Scope } from '../proto/generated/session.js';
import { MalformedError } from '../proto/wire.js';
import { MAX_LINEAGE } from './namespace/inode.js';

export const NO_LEASE = 0;
export const SHARED = 1;
export const EXCLUSIVE = 2;
/** One of the three above. A higher mode allows all that a lower one does. */
export type LeaseMode = number;

/** The most that other mounts may hold while one needs `mode`. */
export const leftToOthers = (mode: LeaseMode): LeaseMode => EXCLUSIVE - mode;

export const EVERYTHING: Scope = { path: [], tree: true };

export function scopeContains({ path: prefix, tree }: Scope, path: readonly number[]): boolean {
  if (tree ? path.length < prefix.length : path.length !== prefix.length) return false;
  for (let depth = prefix.length - 1; depth >= 0; depth--) if (prefix[depth] !== path[depth]) return false;
  return true;
}

export function scopesOverlap(a: Scope, b: Scope): boolean {
  return scopeContains(a, b.path) || scopeContains(b, a.path);
}

interface Node {
  self: LeaseMode;
  /** For everything below that has no node of its own. */
  below: LeaseMode;
  readonly children: Map<number, Node>;
}

const uniform = (mode: LeaseMode): Node => ({ self: mode, below: mode, children: new Map() });

/**
 * The leases of one mount in one partition: a mode for every lease path, whether or not an inode has it yet.
 * A tree lease is one node however much it covers, and a recall inside it makes a hole and leaves the rest.
 * The mount and the primary each keep a copy; the mount's never exceeds the primary's.
 */
export class LeaseMap {
  private readonly root = uniform(NO_LEASE);
  private nodes = 0;

  static fromMarks(marks: readonly LeaseMark[]): LeaseMap {
    const map = new LeaseMap();
    const stack = [map.root];
    for (const { depth, id, self, below } of marks) {
      const parent = stack[depth];
      if (!parent || depth > MAX_LINEAGE || self > EXCLUSIVE || below > EXCLUSIVE) {
        throw new MalformedError('malformed lease map');
      }
      stack.length = depth + 1;
      stack.push(Object.assign(map.child(parent, id), { self, below }));
    }
    return map;
  }

  get size(): number {
    return this.nodes;
  }

  toMarks(): LeaseMark[] {
    const marks: LeaseMark[] = [];
    const visit = (parent: Node, depth: number): void => {
      for (const [id, node] of parent.children) {
        marks.push({ depth, id, self: node.self, below: node.below });
        visit(node, depth + 1);
      }
    };
    visit(this.root, 0);
    return marks;
  }

  at(path: readonly number[]): LeaseMode {
    const found = this.find(path);
    return typeof found === 'number' ? found : found.self;
  }

  /** The mode for what is born below `path`, holes aside. */
  below(path: readonly number[]): LeaseMode {
    const found = this.find(path);
    return typeof found === 'number' ? found : found.below;
  }

  exceeds(scope: Scope, mode: LeaseMode): boolean {
    const found = this.find(scope.path);
    if (typeof found === 'number') return found > mode;
    const anywhere = (node: Node): boolean => {
      if (node.self > mode || node.below > mode) return true;
      for (const child of node.children.values()) if (anywhere(child)) return true;
      return false;
    };
    return scope.tree ? anywhere(found) : found.self > mode;
  }

  raise(scope: Scope, mode: LeaseMode): void {
    this.change(this.root, scope, 0, (held) => Math.max(held, mode));
  }

  lower(scope: Scope, mode: LeaseMode): void {
    this.change(this.root, scope, 0, (held) => Math.min(held, mode));
  }

  /** Raises every path to what `other` has for it. */
  merge(other: LeaseMap): void {
    const visit = (mine: Node, theirs: Node): void => {
      for (const [id, child] of theirs.children) visit(this.child(mine, id), child);
      mine.self = Math.max(mine.self, theirs.self);
      mine.below = Math.max(mine.below, theirs.below);
      for (const [id, child] of theirs.below === NO_LEASE ? theirs.children : mine.children) {
        if (!theirs.children.has(id)) this.changeTree(child, (held) => Math.max(held, theirs.below));
        this.prune(mine, id);
      }
    };
    visit(this.root, other.root);
  }

  /** The node of a path, or the mode that it inherits if it has none. */
  private find(path: readonly number[]): Node | LeaseMode {
    let node = this.root;
    for (const id of path) {
      const child = node.children.get(id);
      if (!child) return node.below;
      node = child;
    }
    return node;
  }

  private child(parent: Node, id: number): Node {
    let child = parent.children.get(id);
    if (!child) {
      parent.children.set(id, (child = uniform(parent.below)));
      this.nodes++;
    }
    return child;
  }

  private prune(parent: Node, id: number): void {
    const child = parent.children.get(id);
    if (child?.children.size === 0 && child.self === parent.below && child.below === parent.below) {
      parent.children.delete(id);
      this.nodes--;
    }
  }

  private change(node: Node, scope: Scope, depth: number, next: (held: LeaseMode) => LeaseMode): void {
    const id = scope.path[depth];
    if (id !== undefined) {
      this.change(this.child(node, id), scope, depth + 1, next);
      this.prune(node, id);
    } else if (scope.tree) {
      this.changeTree(node, next);
    } else {
      node.self = next(node.self);
    }
  }

  private changeTree(node: Node, next: (held: LeaseMode) => LeaseMode): void {
    node.self = next(node.self);
    node.below = next(node.below);
    for (const [id, child] of node.children) {
      this.changeTree(child, next);
      this.prune(node, id);
    }
  }
}
