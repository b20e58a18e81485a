// A block is one object. Its checksums ride in the object's metadata, so a range read is a single request.
import { messageOf, UserError } from '../../runtime/index.js';
import { BlockError, MAX_BLOCK_BYTES, type BlockId } from '../blocks.js';
import type { Bucket } from '../bucket.js';
import { isBlockId, spanOf, type PageRun, type SealedBlock } from '../checksums.js';
import { parseXml, S3Requests, type S3Request, type S3Response } from './requests.js';
import type { S3Settings } from './settings.js';

const FORMAT_VERSION = 1;
/** The sums of the largest block take 1,368 characters; S3 allows 2 KB of metadata. */
const SUMS_HEADER = 'x-amz-meta-sums';
const FORMAT_HEADER = 'x-amz-meta-format';
const MAX_KEYS = 1000;

/** Hexadecimal keeps the order and the prefixes of ids, and no server has opinions about it. */
function hexOf(id: string): string {
  return Buffer.from(id, 'latin1').toString('hex');
}

export class S3Bucket implements Bucket {
  readonly name: string;
  readonly space: Bucket['space'];
  private readonly requests: S3Requests;
  private readonly folder: string;
  private readonly markerKey: string;
  private readonly owner: string;

  /** Throws `UserError` for bad settings. Sends nothing. */
  constructor(settings: S3Settings) {
    this.requests = new S3Requests(settings);
    const prefix = settings.prefix?.replace(/([^/])$/, '$1/') ?? '';
    const totalBytes = settings.capacityBytes ?? 2 ** 50;
    this.name = settings.bucket;
    this.space = { totalBytes, freeBytes: totalBytes };
    this.folder = `${prefix}blocks/`;
    this.markerKey = `${prefix}meridianfs-format`;
    this.owner = settings.owner ?? '';
  }

  /**
   * Rejects with `UserError` unless the bucket can be used. It claims the prefix for its owner, because two that
   * shared one would each collect the other's blocks as garbage.
   */
  async check(): Promise<void> {
    const expected = `format ${FORMAT_VERSION}\nowner ${this.owner}\n`;
    try {
      await this.list('', '', 1);
      const marker = await this.get({ method: 'GET', key: this.markerKey });
      if (!marker) return await this.upload(this.markerKey, Buffer.from(expected), {});
      const found = marker.body.toString();
      if (!found.startsWith(`format ${FORMAT_VERSION}\n`)) throw new Error('it was written by a newer release');
      if (found !== expected)
        throw new Error('another cluster or region keeps its blocks there; choose another prefix');
    } catch (error) {
      throw new UserError(`cannot keep blocks in ${this.name}/${this.folder}: ${messageOf(error)}`);
    }
  }

  put({ id, data, sums }: SealedBlock): Promise<void> {
    const metadata = { [SUMS_HEADER]: sums.toString('base64url'), [FORMAT_HEADER]: String(FORMAT_VERSION) };
    return this.upload(this.folder + hexOf(id), data, metadata);
  }

  async read(id: BlockId, offset: number, length: number): Promise<PageRun | undefined> {
    const key = this.folder + hexOf(id);
    const asked = spanOf(MAX_BLOCK_BYTES, offset, length);
    const headers =
      asked.end - asked.start < MAX_BLOCK_BYTES ? { range: `bytes=${asked.start}-${asked.end - 1}` } : undefined;
    let response = await this.get({ method: 'GET', key, headers });
    // The range starts past the end, and only the whole object can say where its last page is.
    if (response?.status === 416) response = await this.get({ method: 'GET', key });
    if (!response) return undefined;
    if (Number(response.headers[FORMAT_HEADER]) > FORMAT_VERSION) {
      throw new BlockError('unreachable', `block ${id} was written by a newer release`);
    }
    const partial = response.status === 206;
    const blockBytes = partial ? Number(response.headers['content-range']?.split('/')[1]) || 0 : response.body.length;
    const { start, end, sumsStart, sumsEnd } = spanOf(blockBytes, offset, length);
    return {
      blockBytes,
      data: partial ? response.body : response.body.subarray(start, end),
      sums: Buffer.from(String(response.headers[SUMS_HEADER] ?? ''), 'base64url').subarray(sumsStart, sumsEnd),
    };
  }

  /** Uses the first version of the listing call, which every compatible server has. */
  async list(prefix: string, after: BlockId, limit: number): Promise<{ ids: BlockId[]; more: boolean }> {
    const ids: BlockId[] = [];
    for (let marker = after && this.folder + hexOf(after); ids.length < limit;) {
      const query = { prefix: this.folder + hexOf(prefix), 'max-keys': String(Math.min(limit - ids.length, MAX_KEYS)) };
      const response = await this.requests.send({
        method: 'GET',
        key: '',
        query: marker ? { ...query, marker } : query,
      });
      const result = response.status === 200 ? parseXml(response.body).ListBucketResult : undefined;
      if (!result) throw this.requests.errorOf(response);
      const keys = ((result.Contents ?? []) as { Key?: unknown }[]).map(({ Key }) => String(Key));
      ids.push(...keys.flatMap((key) => this.idOf(key) ?? []));
      if (result.IsTruncated !== 'true') return { ids, more: false };
      const next = keys.at(-1) ?? String(result.NextMarker ?? '');
      if (next <= marker) throw new BlockError('unreachable', `the listing of ${this.name} does not advance`);
      marker = next;
    }
    return { ids, more: true };
  }

  async remove(id: BlockId): Promise<void> {
    const response = await this.requests.send({ method: 'DELETE', key: this.folder + hexOf(id) });
    if (response.status >= 300 && response.code !== 'NoSuchKey') throw this.requests.errorOf(response);
  }

  close(): void {
    this.requests.close();
  }

  /** Undefined for an object that is not ours, which is then never listed and so never deleted. */
  private idOf(key: string): BlockId | undefined {
    const id = Buffer.from(key.slice(this.folder.length), 'hex').toString('latin1');
    return isBlockId(id) && this.folder + hexOf(id) === key ? id : undefined;
  }

  /** Only `NoSuchKey` means that an object is missing: a missing bucket is an outage, not a loss. */
  private async get(request: S3Request): Promise<S3Response | undefined> {
    const response = await this.requests.send(request);
    if (response.code === 'NoSuchKey') return undefined;
    if ([200, 206, 416].includes(response.status)) return response;
    throw this.requests.errorOf(response);
  }

  private async upload(key: string, body: Buffer, metadata: Record<string, string>): Promise<void> {
    const headers = { 'content-type': 'application/octet-stream', ...metadata };
    const response = await this.requests.send({ method: 'PUT', key, headers, body });
    if (response.status !== 200) throw this.requests.errorOf(response);
  }
}
