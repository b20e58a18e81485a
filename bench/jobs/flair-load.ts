// The flair suite's workload: callers that stat and truncate files through uncached mounts, and check what they see.
import { ROOT_INO, type FileSystem } from '../../client/index.js';
import { S_IFDIR, S_IFREG } from '../../metadata/index.js';
import { invariant, sleep, type Clock, type Random } from '../../runtime/index.js';
import { distribution, range, sum, type Distribution } from '../harness/statistics.js';

export interface Load {
  /** For each caller, the share of its calls that are reads. */
  readonly readShares: readonly number[];
  /** Zipf's exponent. At 0 every file is as likely. */
  readonly skew: number;
  readonly warmUpMs: number;
  readonly durationMs: number;
}

export interface Outcome {
  readonly readsPerSecond: number;
  readonly readMs: Distribution;
  readonly longestWriteMs: number;
  /** Of the queries that replicas answered. */
  readonly primaryShare: number;
  readonly reads: number;
  readonly staleReads: number;
}

export interface Stage {
  readonly clock: Clock;
  readonly random: Random;
  readonly mounts: readonly FileSystem[];
  readonly files: readonly number[];
  /** How many queries each replica has answered so far, the primary first. */
  answered(): Promise<number[]>;
}

export async function makeFiles(fs: FileSystem, region: string, count: number): Promise<number[]> {
  const owner = { umask: 0, uid: 0, gid: 0 };
  const { attributes: root } = await fs.lookup(ROOT_INO, region);
  const { attributes: folder } = await fs.make(root!.ino, 'flair', { ...owner, mode: S_IFDIR | 0o755 });
  const files: number[] = [];
  for (const index of range(count))
    files.push((await fs.make(folder.ino, `${index}`, { ...owner, mode: S_IFREG | 0o644 })).attributes.ino);
  return files;
}

function zipf(count: number, skew: number, random: Random): () => number {
  let total = 0;
  const upTo = range(count).map((rank) => (total += (rank + 1) ** -skew));
  return () => {
    const drawn = random.fraction() * total;
    let [low, high] = [0, count - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (upTo[middle]! < drawn) low = middle + 1;
      else high = middle;
    }
    return low;
  };
}

/** A read is stale if it shows an older version of a file than any call had shown before the read began. */
export async function runLoad(stage: Stage, { readShares, skew, warmUpMs, durationMs }: Load): Promise<Outcome> {
  const { clock, random, mounts, files } = stage;
  const pick = zipf(files.length, skew, random);
  const newest = new Float64Array(files.length);
  const readsMs: number[] = [];
  const totals = { reads: 0, staleReads: 0, longestWriteMs: 0 };
  let [startMs, endMs] = [Infinity, Infinity];
  let readsInTime = 0;

  const call = async (fs: FileSystem, isRead: boolean): Promise<void> => {
    const file = pick();
    const [known, beganMs] = [newest[file]!, clock.monotonicMs()];
    const size = 1 + Math.floor(random.fraction() * 2 ** 40);
    const { dataVersion } = await (isRead ? fs.getattr(files[file]!) : fs.setattr(files[file]!, { size }));
    const nowMs = clock.monotonicMs();
    newest[file] = Math.max(newest[file]!, dataVersion);
    if (!isRead) {
      invariant(dataVersion > known, 'a write makes a new version');
      totals.longestWriteMs = Math.max(totals.longestWriteMs, nowMs - beganMs);
      return;
    }
    totals.reads++;
    if (dataVersion < known) totals.staleReads++;
    if (nowMs >= startMs) readsMs.push(nowMs - beganMs);
    if (nowMs >= startMs && nowMs < endMs) readsInTime++;
  };
  // On a stalled machine the callers go on until some read has both begun and ended since the start.
  const isOver = (): boolean => clock.monotonicMs() >= endMs && readsMs.length > readShares.length;
  const start = async (): Promise<number[]> => {
    await sleep(clock, warmUpMs);
    const counts = await stage.answered();
    startMs = clock.monotonicMs();
    endMs = startMs + durationMs;
    return counts;
  };
  const callers = readShares.map(async (share, index) => {
    while (!isOver()) await call(mounts[index % mounts.length]!, random.fraction() < share);
  });
  const [before] = await Promise.all([start(), ...callers]);
  const answered = (await stage.answered()).map((count, replica) => count - before[replica]!);
  return {
    ...totals,
    readsPerSecond: (1000 * readsInTime) / durationMs,
    readMs: distribution(readsMs),
    primaryShare: answered[0]! / sum(answered),
  };
}
