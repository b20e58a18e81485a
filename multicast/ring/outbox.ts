// Messages for a coordinator that may be elsewhere. They are numbered, and sent again until the log has them. The log
// records each session's last number, so every coordinator can tell a repeat, and none is ordered twice.
import type { Item } from '../../proto/generated/ring.js';
import type { Ring } from './ring.js';
import { SUSPECT_TICKS } from './timing.js';
import { sizeOf } from './value.js';

const FRAME_BYTES = 1 << 20;
const WINDOW_BYTES = 8 << 20;

export class Outbox {
  /** Of all that it holds. */
  bytes = 0;
  private readonly session: number;
  /** The first is number `settled + 1`. */
  private items: Item[] = [];
  private settled = 0;
  private sent = 0;
  private sentBytes = 0;
  private waitedTicks = 0;
  private flushing = false;

  constructor(private readonly ring: Ring) {
    this.session = ring.runtime.random.id();
  }

  get size(): number {
    return this.items.length;
  }

  add(item: Item): void {
    this.items.push(item);
    this.bytes += sizeOf(item);
    if (this.flushing) return;
    this.flushing = true;
    this.ring.runtime.clock.soon(() => {
      this.flushing = false;
      this.flush();
    });
  }

  tick(): void {
    const { tenure, links } = this.ring;
    if (!tenure || !this.items.length || links.congested(tenure.name)) return;
    if (++this.waitedTicks >= SUSPECT_TICKS) this.resend();
  }

  resend(): void {
    this.sent = this.sentBytes = this.waitedTicks = 0;
    this.flush();
  }

  decidedMore(): void {
    if (!this.items.length) return;
    const sequence = this.ring.log.summary.marks.find(({ session }) => session === this.session)?.sequence ?? 0;
    if (sequence <= this.settled) return;
    const done = this.items.splice(0, sequence - this.settled);
    const bytes = done.reduce((sum, item) => sum + sizeOf(item), 0);
    this.settled = sequence;
    this.bytes -= bytes;
    this.sent = Math.max(0, this.sent - done.length);
    this.sentBytes = Math.max(0, this.sentBytes - bytes);
    this.waitedTicks = 0;
    this.flush();
  }

  private flush(): void {
    const { tenure, leading, links, self } = this.ring;
    const { session, settled } = this;
    while (tenure && this.sent < this.items.length && this.sentBytes < WINDOW_BYTES) {
      const first = settled + this.sent + 1;
      const items: Item[] = [];
      const limit = this.sentBytes + FRAME_BYTES;
      for (let item; this.sentBytes < limit && (item = this.items[this.sent]); this.sent++) {
        items.push(item);
        this.sentBytes += sizeOf(item);
      }
      const frame = { kind: 'submit' as const, session, settled, first, items };
      if (leading) leading.onSubmit(self, frame);
      else links.send(tenure.name, frame);
    }
  }
}
