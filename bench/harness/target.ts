// The file system under test: a new cluster, a running one, or directories of anything else.
import { mkdtemp, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { UserError } from '../../runtime/errors.js';
import type { Context } from '../suite.js';
import { removeTree } from './remove.js';
import { Testbed, type TestbedOptions } from './testbed.js';

/** Undefined when the user gave directories. `defaults` describe the new cluster, as far as the user did not. */
export async function openTestbed(context: Context, defaults: TestbedOptions): Promise<Testbed | undefined> {
  const { dir, cluster, regions = defaults.regions, wan = defaults.wan, tls } = context.settings;
  if (dir) return undefined;
  return cluster ? Testbed.attach(context, cluster) : Testbed.start(context, { ...defaults, regions, wan, tls });
}

/** The partition that the user chose, or else the first region's. */
export function chosenPartition(context: Context, { cluster, regions }: Testbed): string {
  const { partitions } = cluster.topology;
  const local = partitions.find((each) => each.directory && each.regions.join() === regions[0]);
  return context.settings.partition ?? (local ?? partitions[0]!).name;
}

/** The partition that the user chose, or else a local one and the global one. */
export function comparedPartitions(context: Context, testbed: Testbed): string[] {
  const { partition } = context.settings;
  const global = testbed.cluster.topology.partitions[0]!.name;
  return partition ? [partition] : [...new Set([chosenPartition(context, testbed), global])];
}

/**
 * Makes an empty directory, and returns its path under each of `views`. It is removed when the step ends; in a cluster
 * that will be thrown away, only on request.
 */
export async function newFolder(
  context: Context,
  views: readonly string[],
  { remove = false } = {},
): Promise<string[]> {
  const { dir, cluster } = context.settings;
  const first = await mkdtemp(join(views[0]!, 'meridianfs-bench-'));
  if (remove || dir || cluster) context.own(() => removeTree(first));
  const paths = views.map((view) => join(view, basename(first)));
  for (const [index, path] of paths.entries()) {
    await stat(path).catch(() => {
      throw new UserError(`${views[index]} does not show a directory that was made in ${views[0]}`, 2);
    });
  }
  return paths;
}

/** One directory through two mounts: the user's, or two in the first region. */
export async function twoViews(context: Context, testbed: Testbed | undefined): Promise<string[]> {
  const { dir = [] } = context.settings;
  if (!testbed) return [dir[0]!, dir[1] ?? dir[0]!];
  const root = testbed.rootOf(chosenPartition(context, testbed));
  return (await Promise.all([testbed.mount(), testbed.mount()])).map(({ path }) => join(path, root));
}
