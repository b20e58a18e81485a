// Only a suffix of a mount's unsynced work in a partition is ever lost, and never in silence.
// That what was not lost is really there is shown by reading everything at the end of the run.
import type { Call } from '../history.js';
import { Violation } from '../violation.js';
import type { World } from '../world.js';
import { isChange } from './evidence.js';
import { bornBy } from './names-model.js';

/** Locks end with their session anyway, and their descriptors then fail. */
export function isLostWork({ ledger }: World, call: Call): boolean {
  return ledger.wasLost(call) && call.reply !== undefined && call.sent?.command.kind !== 'setLock';
}

/** A later fsync that succeeded, with no call in between that had reported the loss. */
function silentFsync(lost: Call, own: readonly Call[]): Call | undefined {
  const ino = 'ino' in lost.request ? lost.request.ino : bornBy(lost);
  const isOnFile = ({ through }: Call): boolean => through?.ino === ino;
  const isOnAll = ({ request }: Call): boolean => request.kind === 'fsync' && request.directory;
  return own.find((call) => {
    if (call.request.kind !== 'fsync' || !call.reply || call.start < lost.end) return false;
    const reports = isOnAll(call) ? isOnAll : isOnFile;
    return (
      reports(call) &&
      !own.some((other) => reports(other) && other.error && other.end > lost.end && other.start < call.end)
    );
  });
}

/** A later change in the same session that survived. */
function survivor({ ledger }: World, lost: Call, own: readonly Call[]): Call | undefined {
  const [part] = lost.sent?.carrier.parts ?? [];
  return own.find(
    (call) =>
      call.start > lost.end &&
      isChange(call) &&
      ledger.tookEffect(call) &&
      call.sent?.carrier.parts.some(
        ({ partition, session }) => partition === part?.partition && session === part.session,
      ),
  );
}

export function checkDurability(world: World): void {
  const { history, plan } = world;
  for (const lost of history.calls.filter((call) => isLostWork(world, call))) {
    const object = (why: string, witness?: Call): never => {
      const detail = witness ? ` ${history.describe(witness)}` : '';
      throw new Violation('durability', `${history.describe(lost)} was lost, although ${why}${detail}`);
    };
    const own = history.calls.filter(({ actor }) => actor === lost.actor);
    const [fsync, later] = [silentFsync(lost, own), survivor(world, lost, own)];
    if (plan.faultCount === 0) object('nothing went wrong');
    if (lost.actor.options.sync) object('its mount syncs every call');
    if (fsync) object('this succeeded:', fsync);
    if (later) object('this was kept:', later);
  }
}
