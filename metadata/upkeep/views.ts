import type { Clock, Timer } from '../../runtime/index.js';
import type { StateView } from '../state/pages.js';

/** A view that nobody uses for this long is closed. */
export const VIEW_EXPIRY_MS = 30_000;
/** Opening one more closes the oldest. */
const MAX_VIEWS = 8;

/** The views that a replica has opened at steps in its log. They are not stored, and a restart loses them. */
export class Views {
  /** How many have been opened since the process started. */
  opened = 0;
  private readonly open = new Map<number, { view: StateView; expiry: Timer }>();

  constructor(private readonly clock: Clock) {}

  add(id: number, view: StateView): void {
    this.opened++;
    for (const old of [id, ...[...this.open.keys()].slice(0, 1 - MAX_VIEWS)]) void this.close(old);
    this.open.set(id, { view, expiry: this.expiryOf(id) });
  }

  use(id: number): StateView | undefined {
    const open = this.open.get(id);
    if (!open) return undefined;
    open.expiry.cancel();
    open.expiry = this.expiryOf(id);
    return open.view;
  }

  async close(id: number): Promise<void> {
    const open = this.open.get(id);
    this.open.delete(id);
    open?.expiry.cancel();
    await open?.view.close();
  }

  async closeAll(): Promise<void> {
    for (const id of [...this.open.keys()]) await this.close(id);
  }

  private expiryOf(id: number): Timer {
    return this.clock.after(VIEW_EXPIRY_MS, () => void this.close(id));
  }
}
