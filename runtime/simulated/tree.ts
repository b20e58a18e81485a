// An immutable sorted map (a treap with path copying), so that a snapshot or a crash point is just a root.

export type Tree = Branch | undefined;

interface Branch {
  readonly entry: Entry;
  readonly left: Tree;
  readonly right: Tree;
}

export interface Entry {
  /** `sortKeyOf(key)` */
  readonly sortKey: string;
  readonly key: string;
  readonly value: Buffer;
  /** Random; a parent's is above its children's. */
  readonly priority: number;
}

const HIGH_UNIT = /[\ud800-\uffff]/;
const HIGH_UNITS = /[\ud800-\uffff]/g;

/** Strings compare by UTF-16 unit, stores by code point: move the surrogates above all other units. */
export function sortKeyOf(key: string): string {
  if (!HIGH_UNIT.test(key)) return key;
  return key.replace(HIGH_UNITS, (unit) => {
    const code = unit.charCodeAt(0);
    return String.fromCharCode(code < 0xe000 ? code + 0x2000 : code - 0x800);
  });
}

export function find(tree: Tree, sortKey: string): Entry | undefined {
  while (tree && tree.entry.sortKey !== sortKey) tree = sortKey < tree.entry.sortKey ? tree.left : tree.right;
  return tree?.entry;
}

export function withEntry(tree: Tree, added: Entry): Branch {
  if (!tree) return { entry: added, left: undefined, right: undefined };
  const { entry, left, right } = tree;
  if (added.sortKey === entry.sortKey) return { entry: { ...added, priority: entry.priority }, left, right };
  if (added.sortKey < entry.sortKey) {
    const child = withEntry(left, added);
    if (child.entry.priority <= entry.priority) return { entry, left: child, right };
    return { entry: child.entry, left: child.left, right: { entry, left: child.right, right } };
  }
  const child = withEntry(right, added);
  if (child.entry.priority <= entry.priority) return { entry, left, right: child };
  return { entry: child.entry, left: { entry, left, right: child.left }, right: child.right };
}

export function without(tree: Tree, sortKey: string): Tree {
  if (!tree) return undefined;
  const { entry, left, right } = tree;
  if (sortKey === entry.sortKey) return joined(left, right);
  if (sortKey < entry.sortKey) return { entry, left: without(left, sortKey), right };
  return { entry, left, right: without(right, sortKey) };
}

function joined(low: Tree, high: Tree): Tree {
  if (!low || !high) return low ?? high;
  if (low.entry.priority > high.entry.priority) {
    return { entry: low.entry, left: low.left, right: joined(low.right, high) };
  }
  return { entry: high.entry, left: joined(low, high.left), right: high.right };
}

/** Visits the entries of [gte, lt) until `visit` returns false, and returns whether it never did. */
export function walk(tree: Tree, gte: string, lt: string, reverse: boolean, visit: (entry: Entry) => boolean): boolean {
  if (!tree) return true;
  if (tree.entry.sortKey < gte) return walk(tree.right, gte, lt, reverse, visit);
  if (tree.entry.sortKey >= lt) return walk(tree.left, gte, lt, reverse, visit);
  return (
    walk(reverse ? tree.right : tree.left, gte, lt, reverse, visit) &&
    visit(tree.entry) &&
    walk(reverse ? tree.left : tree.right, gte, lt, reverse, visit)
  );
}

export function entriesOf(tree: Tree, entries: Entry[] = []): Entry[] {
  if (!tree) return entries;
  entriesOf(tree.left, entries);
  entries.push(tree.entry);
  return entriesOf(tree.right, entries);
}
