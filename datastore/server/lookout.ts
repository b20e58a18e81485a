// Watches the nodes of the region for signs that copies may be missing.
import type { Pulse } from '../../proto/generated/blocks.js';
import type { Runtime } from '../../runtime/index.js';
import type { Neighbours } from './neighbours.js';
import { Chore } from './pacing.js';

const PERIOD_MS = 2000;

type Sighting = { kind: 'here'; pulse: Pulse } | { kind: 'away' | 'longGone'; sinceMs: number };

export class Lookout {
  private readonly chore: Chore;
  private readonly sightings = new Map<string, Sighting>();
  private readonly asking = new Set<string>();

  constructor(
    private readonly runtime: Runtime,
    private readonly neighbours: Neighbours,
    private readonly longGoneAfterMs: number,
    private readonly alert: (urgent: boolean) => void,
  ) {
    this.chore = new Chore(runtime, 'lookout', async () => this.look());
    this.chore.within(PERIOD_MS / 2);
  }

  isAway(node: string): boolean {
    return (this.sightings.get(node)?.kind ?? 'here') !== 'here';
  }

  isLongGone(node: string): boolean {
    return this.sightings.get(node)?.kind === 'longGone';
  }

  stop(): Promise<void> {
    return this.chore.stop();
  }

  private look(): number {
    const { nodes } = this.neighbours.ring;
    for (const node of this.sightings.keys()) if (!nodes.includes(node)) this.sightings.delete(node);
    for (const node of nodes) {
      if (node === this.neighbours.self)
        this.note(node, { incarnation: 0, failedCopies: this.neighbours.failedCopies });
      else if (!this.asking.has(node)) void this.ask(node);
    }
    return PERIOD_MS;
  }

  private async ask(node: string): Promise<void> {
    this.asking.add(node);
    const { pulse } = await this.neighbours.call(node, { kind: 'ping' });
    this.asking.delete(node);
    if (!this.chore.stopped) this.note(node, pulse);
  }

  private note(node: string, pulse: Pulse | undefined): void {
    const before = this.sightings.get(node);
    const nowMs = this.runtime.clock.monotonicMs();
    if (pulse) {
      this.sightings.set(node, { kind: 'here', pulse });
      if (before?.kind !== 'here' || before.pulse.incarnation !== pulse.incarnation) this.alert(true);
      else if (before.pulse.failedCopies !== pulse.failedCopies) this.alert(false);
    } else if (!before || before.kind === 'here') {
      this.sightings.set(node, { kind: 'away', sinceMs: nowMs });
      this.alert(false);
    } else if (before.kind === 'away' && nowMs - before.sinceMs >= this.longGoneAfterMs) {
      this.runtime.log.warn({ peer: node }, 'a node has been away for long; others will stand in for its blocks');
      this.sightings.set(node, { ...before, kind: 'longGone' });
      this.alert(true);
    }
  }
}
