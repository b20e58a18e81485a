import { MalformedError, NO_BYTES, type Codec } from '../../proto/wire.js';
import type { Service } from '../../runtime/index.js';

/** The answer is JSON, because it is passed on as that and is on no hot path. */
export function statusService<Status>(name: string): Service<undefined, Status> {
  const answer: Codec<Status> = {
    encode: (status) => Buffer.from(JSON.stringify(status)),
    decode(bytes) {
      try {
        return JSON.parse(Buffer.from(bytes).toString()) as Status;
      } catch {
        throw new MalformedError('a status is not JSON');
      }
    },
  };
  return { name, roles: ['admin', 'node'], request: { encode: () => NO_BYTES, decode: () => undefined }, answer };
}
