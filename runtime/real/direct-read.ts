// Reading a socket straight into the buffer of a long message, which takes under half the CPU of joining its chunks.
//
// This is Node's `onread` option. Node offers it only to a socket that it is about to connect, not to an accepted or
// an upgraded one, so we set the same fields ourselves. Where they are not found, the caller reads in the usual way.
import type { Socket } from 'node:net';

const FIELDS = ['kBuffer', 'kBufferGen', 'kBufferCb'];

/** Shared by all sockets: each read is copied out before the next begins. */
const scratch = Buffer.allocUnsafeSlow(32 << 10);

/** `target` gives the place for the next bytes, if there is one. Returns whether this version of Node allows it. */
export function readDirectly(
  socket: Socket,
  target: () => Buffer | undefined,
  receive: (chunk: Buffer) => void,
): boolean {
  const handle = (socket as { _handle?: { useUserBuffer?(buffer: Buffer): void } })._handle;
  const symbols = Object.getOwnPropertySymbols(socket);
  const [buffer, generator, callback] = FIELDS.map((name) => symbols.find(({ description }) => description === name));
  if (!handle?.useUserBuffer || !buffer || !generator || !callback) return false;

  for (let early: unknown; (early = socket.read());) receive(early as Buffer);
  const next = (): Buffer => target() ?? scratch;
  const first = next();
  Object.assign(socket, {
    [buffer]: first,
    [generator]: next,
    [callback]: (length: number, filled: Buffer): void => {
      const chunk = filled.subarray(0, length);
      receive(filled === scratch ? Buffer.from(chunk) : chunk);
    },
  });
  handle.useUserBuffer(first);
  return true;
}
