import type { Replica } from '../../metadata/index.js';
import { scanPiece } from '../../metadata/upkeep/index.js';
import { present } from '../../proto/wire.js';
import { piecesOf, referencesOf, type BlockSet, type Scanner } from '../cut/index.js';
import { Ledger } from './ledger.js';
import type { Sweep } from './sweep.js';

/**
 * Removes the blocks that a partition's sessions wrote, that nothing in it names, and that never left it. Such a block
 * is garbage for good, so the view may be as old as it likes, and no other partition is asked.
 */
export async function collectOwn(replica: Replica, regions: readonly string[], sweep: Sweep): Promise<void> {
  const view = replica.state.view();
  const scanner: Scanner = (request) =>
    piecesOf(0, request, async (scan) => {
      await sweep.breathe();
      return present(await scanPiece(view.pages, scan), 'a piece of the live records');
    });
  try {
    const ledger = await Ledger.read(view.pages);
    let named: BlockSet | undefined;
    for (const region of regions) {
      await sweep.through(region, `${replica.partition}.`, async (blocks) => {
        const settled = blocks.filter((block) => !ledger.isInFlight(block) && !ledger.mayBeAbroad(block));
        if (settled.length === 0) return;
        named ??= await referencesOf(scanner);
        await sweep.remove(
          region,
          settled.map(({ id }) => id).filter((id) => !named?.has(id)),
        );
      });
    }
  } finally {
    await view.close();
  }
}
