// The two system calls, missing from Node, that take a descriptor from another process.
import koffi from 'koffi';

const AF_UNIX = 1;
const SOCK_STREAM = 1;
const SOCK_CLOEXEC = 0o2000000;
const MSG_DONTWAIT = 0x40;
const MSG_CMSG_CLOEXEC = 0x40000000;
const SCM_RIGHTS = 1;

const IoVector = koffi.struct({ base: 'void *', length: 'size_t' });
const Message = koffi.struct({
  name: 'void *',
  nameLength: 'uint32_t',
  vectors: koffi.pointer(IoVector),
  vectorCount: 'size_t',
  control: 'void *',
  controlLength: 'size_t',
  flags: 'int',
});

const libc = koffi.load(null);
const socketpair = libc.func('socketpair', 'int', ['int', 'int', 'int', 'void *']);
const recvmsg = libc.func('recvmsg', 'long', ['int', koffi.pointer(Message), 'int']);

export function socketPair(): [number, number] {
  const ends = Buffer.alloc(8);
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) !== 0) {
    throw new Error(`socketpair failed with errno ${koffi.errno()}`);
  }
  return [ends.readInt32LE(0), ends.readInt32LE(4)];
}

/** The descriptor must have been sent already. */
export function receiveDescriptor(socket: number): number {
  // A struct cmsghdr is a size_t, a level and a type; the descriptor follows.
  const typeAt = koffi.sizeof('size_t') + 4;
  const control = Buffer.alloc(64);
  const message = {
    name: null,
    nameLength: 0,
    vectors: { base: Buffer.alloc(1), length: 1 },
    vectorCount: 1,
    control,
    controlLength: control.length,
    flags: 0,
  };
  if (recvmsg(socket, message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 1 || control.readInt32LE(typeAt) !== SCM_RIGHTS) {
    throw new Error('fusermount3 succeeded but sent no descriptor');
  }
  return control.readInt32LE(typeAt + 4);
}
