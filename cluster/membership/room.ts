// Whether the rest of a region can take the blocks of a node that leaves.
import { COPIES, type BlockServerStatus } from '../../datastore/index.js';
import { UserError, type NodeSpec } from '../../runtime/index.js';

/** The ring spreads blocks only roughly evenly. */
const MARGIN = 1.1;
const MIB = 1 << 20;

type Usage = ReadonlyMap<string, Pick<BlockServerStatus, 'bytes' | 'freeBytes'>>;

const sumOf = (values: readonly number[]): number => values.reduce((sum, each) => sum + each, 0);

/** The ring takes no account of room, and one full node stops its region's writes, so each heir must fit its share. */
export function checkRoom(nodes: readonly NodeSpec[], leaver: NodeSpec, usage: Usage): void {
  const holders = nodes.filter(({ region, joining }) => region === leaver.region && !joining);
  const heirs = holders.filter(({ name, draining }) => name !== leaver.name && !draining);
  const known = heirs.flatMap(({ name }) => usage.get(name)?.bytes ?? []);
  // With no more nodes than copies, each has every block already.
  if (holders.length <= COPIES || known.length === 0) return;

  // A dead node held about what the others do. If it is draining, they have been making its copies since.
  const bytesOf = ({ name, draining }: NodeSpec): number =>
    usage.get(name)?.bytes ?? (draining ? 0 : sumOf(known) / known.length);
  const bytesAfter = (sumOf(holders.map(bytesOf)) * Math.min(COPIES, heirs.length)) / COPIES;
  const share = Math.ceil((MARGIN * (bytesAfter - sumOf(heirs.map(bytesOf)))) / heirs.length);
  const lacking = heirs.flatMap(({ name }) => {
    const freeBytes = usage.get(name)?.freeBytes ?? Infinity;
    return freeBytes < share ? `${name} (${Math.floor(freeBytes / MIB)} MiB free)` : [];
  });
  if (lacking.length === 0) return;
  throw new UserError(
    `cannot remove ${leaver.name}: each other node of ${leaver.region} must take about ${Math.ceil(share / MIB)} MiB of its ` +
      `blocks, and there is no room for that on ${lacking.join(', ')}; add a node, or delete files`,
  );
}
