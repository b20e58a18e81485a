import { keys } from '../../metadata/upkeep/index.js';
import type { Scanned } from '../../proto/generated/upkeep.js';
import type { CutView } from '../cut/index.js';
import type { Reporter } from './findings.js';

/** Compares digests of every pair, which all replicas took at the same step of the log. */
export async function compareReplicas(view: CutView, partition: number, reporter: Reporter): Promise<void> {
  let nodes = view.replicasOf(partition);
  for (let gte: string | undefined = ''; gte !== undefined && nodes.length > 0;) {
    const scan = { gte, lt: keys.LOCAL, snapshot: 0, mode: 'digests' as const, sought: [] };
    const pieces = await Promise.all(nodes.map((node) => view.from(node, partition, scan)));
    const camps = new Map<string, { piece: Scanned; nodes: string[] }>();
    nodes.forEach((node, at) => {
      const piece = pieces[at];
      if (!piece) return reporter.warn('replicas', `${node} is down or behind, so its replica was not compared`);
      const digests = piece.digests.map(({ digest }) => digest.toString('hex')).join() + piece.next;
      camps.set(digests, { piece, nodes: [...(camps.get(digests)?.nodes ?? []), node] });
    });
    const [most, ...others] = [...camps.values()].sort((a, b) => b.nodes.length - a.nodes.length);
    for (const other of others)
      reporter.damage('replicas', `the replica on ${other.nodes.join(', ')} differs from ${most?.nodes.join(', ')}`);
    nodes = most?.nodes ?? [];
    gte = most?.piece.next;
  }
}
