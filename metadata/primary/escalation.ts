import type { Scope } from '../../proto/generated/session.js';
import { isFixed } from '../namespace/index.js';
import type { LeaseMode } from '../lease-map.js';

const SIBLINGS_FOR_TREE = 3;
const WINDOW_MS = 2000;
const MAX_DIRECTORIES = 256;

/** Notices a mount asking for one sibling after another, so that it gets their whole tree instead. */
export class Escalation {
  private readonly recent = new Map<string, { children: Set<number>; sinceMs: number }>();

  note(path: readonly number[], mode: LeaseMode, nowMs: number): Scope | undefined {
    const [directory, , child] = path.slice(-3);
    if (directory === undefined || child === undefined) return undefined;
    const key = `${mode} ${directory}`;
    let seen = this.recent.get(key);
    if (!seen || nowMs - seen.sinceMs > WINDOW_MS) {
      if (this.recent.size >= MAX_DIRECTORIES) this.recent.clear();
      this.recent.set(key, (seen = { children: new Set(), sinceMs: nowMs }));
    }
    if (seen.children.add(child).size < SIBLINGS_FOR_TREE) return undefined;
    this.recent.delete(key);
    // The tree of a fixed directory is the whole partition: stop at what one mount made there.
    return { path: path.slice(0, isFixed(directory) ? -1 : -2), tree: true };
  }
}
