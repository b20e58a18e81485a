// A mounted /dev/fuse: one read gives one request, and one write takes one reply or notification.
import { closeSync, writeSync, writevSync } from 'node:fs';
import { Socket, type SocketConstructorOpts } from 'node:net';
import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import { Polling } from './polling.js';

export interface Receiver {
  /** Where each request is put. */
  readonly buffer: Buffer;
  onRequest(): void;
  /** The mount is gone. */
  onEnd(): void;
}

interface PipeBinding {
  Pipe: new (type: number) => { open(descriptor: number): number };
  constants: { SOCKET: number };
}

const READER_SOURCE = `
  const { readSync } = require('node:fs');
  const { parentPort, workerData } = require('node:worker_threads');
  const buffer = Buffer.allocUnsafeSlow(workerData.bufferBytes);
  for (;;) {
    try {
      const request = new Uint8Array(buffer.subarray(0, readSync(workerData.descriptor, buffer)));
      parentPort.postMessage(request, [request.buffer]);
    } catch (error) {
      if (error.code !== 'EINTR' && error.code !== 'ENOENT') break;
    }
  }`;

export class Device {
  private socket: Socket | undefined;
  private reader: Worker | undefined;
  private isOpen = true;

  constructor(readonly descriptor: number) {}

  /** Reads on the event loop, which is three times as fast as a thread, unless this Node no longer allows that. */
  listen(receiver: Receiver): void {
    const handle = openPipe(this.descriptor);
    if (!handle) return this.listenOnThread(receiver);
    const polling = new Polling(availableParallelism());
    const callback = (): boolean => {
      polling.heard();
      receiver.onRequest();
      return true;
    };
    const options = { handle, readable: true, writable: false, onread: { buffer: receiver.buffer, callback } };
    const socket = new Socket(options as SocketConstructorOpts);
    // A socket closes its descriptor when a read fails, but other threads may still be writing to this one.
    socket.destroy = () => {
      socket.pause();
      receiver.onEnd();
      return socket;
    };
    this.socket = socket.resume();
  }

  /** False if the kernel does not know the request or inode, or the mount is gone. */
  write(buffer: Buffer, length: number): boolean {
    if (!this.isOpen) return false;
    try {
      writeSync(this.descriptor, buffer, 0, length);
      return true;
    } catch (error) {
      return refused(error);
    }
  }

  writeParts(parts: Buffer[]): boolean {
    if (!this.isOpen) return false;
    try {
      writevSync(this.descriptor, parts);
      return true;
    } catch (error) {
      return refused(error);
    }
  }

  /** Makes every call on the mount fail. No other thread may be writing. */
  close(): void {
    this.isOpen = false;
    if (this.socket) Socket.prototype.destroy.call(this.socket);
    else if (this.reader) this.reader.unref();
    else closeSync(this.descriptor);
  }

  private listenOnThread(receiver: Receiver): void {
    const workerData = { descriptor: this.descriptor, bufferBytes: receiver.buffer.length };
    this.reader = new Worker(READER_SOURCE, { eval: true, execArgv: [], workerData });
    this.reader.on('message', (request: Uint8Array) => {
      receiver.buffer.set(request);
      receiver.onRequest();
    });
    this.reader.on('exit', () => {
      this.reader = undefined;
      if (this.isOpen) receiver.onEnd();
      else closeSync(this.descriptor);
    });
  }
}

function refused(error: unknown): false {
  const { code } = error as NodeJS.ErrnoException;
  if (code === 'ENOENT' || code === 'ENODEV') return false;
  throw error;
}

/** `process.binding` is deprecated, but nothing else puts a character device on the event loop. */
function openPipe(descriptor: number): object | undefined {
  try {
    const { Pipe, constants } = (process as unknown as { binding(name: string): PipeBinding }).binding('pipe_wrap');
    const pipe = new Pipe(constants.SOCKET);
    return pipe.open(descriptor) === 0 ? pipe : undefined;
  } catch {
    return undefined;
  }
}
