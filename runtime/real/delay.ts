// An emulated wide-area link.
import type { Connection, Receiver } from '../network.js';
import type { LinkContext } from './link.js';
import { MalformedError } from '../../proto/wire.js';

/** What the emulated wire holds before a sender feels it, like a TCP window. */
const WINDOW_BYTES = 8 << 20;
/** Timers count whole milliseconds, so running this early centres their error. */
const EARLY_MS = 0.5;

/** Runs actions in order, each a fixed time after it was added. */
class DelayLine {
  private readonly waiting: { dueMs: number; action: () => void }[] = [];
  private armed = false;

  constructor(private readonly delayMs: number) {}

  add(action: () => void): void {
    this.waiting.push({ dueMs: performance.now() + this.delayMs - EARLY_MS, action });
    if (!this.armed) this.arm();
  }

  private arm(): void {
    const [first] = this.waiting;
    this.armed = first !== undefined;
    if (first) setTimeout(this.runDue, Math.max(1, Math.round(first.dueMs - performance.now())));
  }

  private readonly runDue = (): void => {
    const nowMs = performance.now();
    const notDue = this.waiting.findIndex(({ dueMs }) => dueMs > nowMs);
    for (const { action } of this.waiting.splice(0, notDue < 0 ? Infinity : notDue)) action();
    this.arm();
  };
}

/** Delays both directions of the connection that `connect` makes, so that only the dialler needs to know. */
export function delayed(
  { outMs, backMs }: { outMs: number; backMs: number },
  receiver: Receiver,
  context: LinkContext,
  connect: (receiver: Receiver) => Connection,
): Connection {
  const out = new DelayLine(outMs);
  const back = new DelayLine(backMs);
  let open = true;
  let delayedBytes = 0;
  const closed = (reason: Error): void => {
    if (!open) return;
    open = false;
    receiver.closed(reason);
  };
  const deliver = (bytes: Buffer): void => {
    try {
      if (open) receiver.message(bytes);
    } catch (error) {
      if (!(error instanceof MalformedError)) return context.fatal(error);
      inner.close();
      closed(error);
    }
  };
  const inner = connect({
    message: (bytes) => back.add(() => deliver(bytes)),
    closed: (reason) => back.add(() => closed(reason)),
  });
  return {
    send(...parts) {
      if (!open) return;
      const bytes = parts.reduce((sum, part) => sum + part.length, 0);
      delayedBytes += bytes;
      out.add(() => {
        delayedBytes -= bytes;
        inner.send(...parts);
      });
    },
    get queuedBytes() {
      return inner.queuedBytes + Math.max(0, delayedBytes - WINDOW_BYTES);
    },
    async drained() {
      while (open && delayedBytes > WINDOW_BYTES) await new Promise((resolve) => setTimeout(resolve, 2));
      await inner.drained();
    },
    whenSent: (action) => out.add(() => inner.whenSent(action)),
    recycle: (message) => inner.recycle(message),
    close() {
      open = false;
      out.add(() => inner.close());
    },
  };
}
