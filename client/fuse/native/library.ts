// fuse-native 2.2, and the places where we reach under its public interface to get round its faults.
import { createRequire } from 'node:module';
import { promisify } from 'node:util';
import { invariant, messageOf, UserError } from '../../../runtime/index.js';

/** A result (a count, 0, or a negated errno), and what else the native side expects with it. */
export type Answer = readonly [result: number, ...rest: unknown[]];

/** Takes the arguments of the package's native side, in which a 64-bit number is two of 32 bits. */
export type Handler = (...args: never[]) => Promise<Answer | void>;

export interface Operations {
  readonly handlers: Readonly<Record<string, Handler>>;
  /** Returns the errno to answer with. */
  failed(error: unknown): number;
}

export interface LibraryMount {
  /** Lets the process exit, once the mount is gone. */
  release(): Promise<void>;
}

type NativeHandler = (locals: Buffer, opcode: number, ...args: unknown[]) => void;

interface Fuse {
  _handlers: NativeHandler[];
  _fuseOptions(): string;
  mount(done: (error: Error | null) => void): void;
  unmount(done: (error: Error | null) => void): void;
}

interface FuseClass {
  new (path: string, implemented: object, options: { timeout: false }): Fuse;
  unmount(path: string, done: (error: null) => void): void;
}

const UTIMENS_OPCODE = 12;
/** Where the two times are, in milliseconds, in the package's `fuse_thread_locals_t` on a 64-bit host. */
const ATIME_OFFSET = 104;
const MTIME_OFFSET = 112;

export async function mountLibrary(path: string, flags: string[], operations: Operations): Promise<LibraryMount> {
  const Library = load();
  // Its own unmounting passes the path through a shell. We unmount first, and need only the rest of its clean-up.
  Library.unmount = (_path, done) => done(null);
  // Its time-out would fail a call that goes on to take effect.
  const fuse = new Library(path, operations.handlers, { timeout: false });
  fuse._fuseOptions = () => `-o${flags.join(',')}`;
  // Its wrappers lose the descriptor of fgetattr, a link count of 0, and ERANGE.
  for (const [name, handler] of Object.entries(operations.handlers)) {
    Object.assign(fuse, { [`_op_${name}`]: wrap(handler, operations) });
  }
  recoverMtime(fuse);
  try {
    await promisify(fuse.mount.bind(fuse))();
  } catch (error) {
    throw new UserError(`libfuse cannot mount on ${path}: ${messageOf(error)}`);
  }
  return { release: promisify(fuse.unmount.bind(fuse)) };
}

function load(): FuseClass {
  try {
    return createRequire(import.meta.url)('fuse-native') as FuseClass;
  } catch (error) {
    const cause = messageOf(error).split('\n')[0];
    throw new UserError(`the fuse-native driver needs that npm package and libfuse2, on x86-64: ${cause}`);
  }
}

function wrap(handler: Handler, operations: Operations) {
  return (signal: (...answer: unknown[]) => void, ...args: unknown[]): void => {
    // Native memory that was lent as a buffer has to be handed back, whatever the outcome.
    const lent = args.find((arg) => Buffer.isBuffer(arg))?.buffer;
    const isTransfer = args.length === 6;
    const answer = ([result, ...rest]: Answer): void =>
      lent ? signal(result, ...(isTransfer ? [result] : []), lent) : signal(result, ...rest);
    handler(...(args as never[])).then(
      (outcome) => answer(outcome ?? [0]),
      (error: unknown) => answer([-operations.failed(error)]),
    );
  };
}

/**
 * The native side passes atime twice, but mtime is in the struct that it passes along. `utimens` gets both from there,
 * as milliseconds, or neither if the struct is not laid out as we expect.
 */
function recoverMtime(fuse: Fuse): void {
  const original = fuse._handlers[UTIMENS_OPCODE];
  invariant(original, 'fuse-native has a handler for utimens');
  fuse._handlers[UTIMENS_OPCODE] = (locals, opcode, path, atimeLow, atimeHigh) => {
    const isKnownLayout =
      locals.readUInt32LE(ATIME_OFFSET) === atimeLow && locals.readUInt32LE(ATIME_OFFSET + 4) === atimeHigh;
    const times = isKnownLayout ? [ATIME_OFFSET, MTIME_OFFSET].map((at) => Number(locals.readBigInt64LE(at))) : [];
    original(locals, opcode, path, ...times);
  };
}
