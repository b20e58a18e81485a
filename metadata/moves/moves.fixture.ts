import { expect } from 'vitest';
import { keysWithPrefix, scanPages } from '../../runtime/index.js';

export const nodesIn = (cluster, region) =>
  cluster.topology.nodes.filter((node) => node.region === region).map(({ name }) => name);

export const stateOf = (cluster, partition) => cluster.primaryOf(partition)?.replica.state;

export async function keysOf(cluster, partition, prefix) {
  const primary = cluster.primaryOf(partition);
  if (!primary) return undefined;
  await primary.replica.flush();
  const keys = [];
  for await (const page of scanPages(primary.replica.state.records.store, keysWithPrefix(prefix)))
    keys.push(...page.map(([key]) => key));
  return keys;
}

/** Waits until nothing is bound anywhere and no transfer is open. */
export async function atRest(cluster) {
  const look = async () => {
    const marks = [];
    for (const { name } of cluster.topology.partitions) {
      const bound = await keysOf(cluster, name, 'b');
      const state = stateOf(cluster, name);
      if (bound?.length !== 0 || state?.transfers.size !== 0) return undefined;
      marks.push(state.header.position);
    }
    return marks.join();
  };
  await cluster.until(async () => {
    const first = await look();
    return first !== undefined && first === (await look());
  }, 100);
}

/** The partitions that hold an inode. */
export function homesOf(cluster, ino) {
  return cluster.topology.partitions.map(({ name }) => name).filter((name) => stateOf(cluster, name).inode(ino));
}

export async function expectIn(cluster, mount, partition, paths) {
  for (const path of paths) expect([path, ...homesOf(cluster, await mount.ino(path))]).toEqual([path, partition]);
}

/** Makes a tree with files of every storage class, and returns their contents by path below it. */
export async function makeTree(mount, root, width = 3) {
  const files = new Map();
  for (const directory of ['', '/sub', '/sub/deep']) {
    await mount.mkdir(root + directory);
    for (let at = 0; at < width; at++) {
      const path = `${directory}/f${at}`;
      files.set(path, path.repeat([0, 1, 2000][at % 3]));
      await mount.write(root + path, files.get(path));
    }
  }
  await mount.client.flush();
  return files;
}

export async function expectTree(cluster, mount, root, files, partition) {
  for (const [path, content] of files) expect(await mount.read(root + path)).toBe(content);
  const paths = ['', '/sub', '/sub/deep', ...files.keys()].map((path) => root + path);
  await expectIn(cluster, mount, partition, paths);
}

/** The longest that `call` took, in virtual time, while `isOver` was false. */
export async function longestPause(cluster, isOver, call, gapMs = 2) {
  let longestMs = 0;
  for (let turn = 0; !isOver(); turn++) {
    const startMs = cluster.sim.nowMs;
    await call(turn);
    longestMs = Math.max(longestMs, cluster.sim.nowMs - startMs);
    await cluster.sim.sleep(gapMs);
  }
  return longestMs;
}
