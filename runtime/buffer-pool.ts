/**
 * Large buffers of one size, used again. V8 makes a full collection for every 64 MiB or so of new ones, which was a
 * tenth of a streaming write. One that is never given back is simply collected.
 */
export class BufferPool {
  private readonly idle: ArrayBufferLike[] = [];
  private readonly lent = new WeakSet<ArrayBufferLike>();

  constructor(
    readonly bufferBytes: number,
    private readonly maxIdle: number,
  ) {}

  /** It holds whatever it held before. */
  take(length = this.bufferBytes): Buffer {
    const memory = this.idle.pop() ?? Buffer.allocUnsafeSlow(this.bufferBytes).buffer;
    this.lent.add(memory);
    return Buffer.from(memory, 0, length);
  }

  /** No view of the same memory may be used afterwards. A buffer from elsewhere is ignored. */
  give({ buffer }: Buffer): void {
    if (this.lent.delete(buffer) && this.idle.length < this.maxIdle) this.idle.push(buffer);
  }
}
