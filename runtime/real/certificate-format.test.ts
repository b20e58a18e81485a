import { expect, test } from 'vitest';
import { identityOf, identityUri } from './certificate-format.js';

test('a certificate of another format names nobody', () => {
  const caller = { role: 'node', name: 'eu-1', region: 'eu', readOnly: false } as const;
  const read = (uri: string) => identityOf({ subjectAltName: `URI:${uri}` } as never);
  expect(read(identityUri(caller))).toEqual(caller);
  expect(read(identityUri(caller).replace(':v1?', ':v2?'))).toBeUndefined();
});
