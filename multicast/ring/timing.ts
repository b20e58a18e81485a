// Time-outs are counted in ticks of the member's own timer, not read from a clock. A process that was starved or
// stopped has then counted one tick when it wakes, and reads what is waiting for it before it suspects anyone.

/** A tick is this fraction of `suspectAfterMs`. */
export const SUSPECT_TICKS = 10;
export const HEARTBEAT_TICKS = 3;
/** A voter that has not heard its coordinator for this long supports another candidate. */
export const DOUBT_TICKS = 5;
/** Each voter stands this much later than the one listed before it. */
export const STAGGER_TICKS = 3;
/** The shared ring has many listeners, which never stand, so they are sent fewer heartbeats. */
export const LISTENER_HEARTBEAT_TICKS = 4 * HEARTBEAT_TICKS;
export const LISTENER_SUSPECT_TICKS = 30;
/** A connection that brings no answer for this long is dialled again. */
export const REDIAL_TICKS = 30;
