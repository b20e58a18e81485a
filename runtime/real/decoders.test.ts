import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MalformedError } from '../../proto/wire.js';
import { SeededRandom } from '../simulated/index.js';
import { headerOf, PING, RecordReader } from './records.js';

const GENERATED = new URL('../../proto/generated/', import.meta.url);

/** Mostly well-formed protobuf, so that a decoder gets past its first field. */
function plausible(random, depth = 0) {
  const fields = Array.from({ length: random.below(5) }, () => {
    const tag = (1 + random.below(12)) << 3;
    if (random.chance(0.08)) return random.bytes(1 + random.below(4));
    if (random.chance(0.4))
      return Buffer.from([tag, ...Array(random.pick([0, 0, 0, 4, 7, 10])).fill(0xff), random.below(4)]);
    const inner = depth < 3 ? plausible(random, depth + 1).subarray(0, 127) : random.bytes(random.below(4));
    return Buffer.from([tag | 2, inner.length, ...inner]);
  });
  return Buffer.concat(fields);
}

test.each(readdirSync(GENERATED))(
  'what the codecs of %s accept they can write back, and the rest is malformed',
  async (file) => {
    const codecs = Object.values(await import(new URL(file, GENERATED).href)).filter((each) => each.decode);
    const random = new SeededRandom(11);
    const inputs = Array.from({ length: 150 }, () => plausible(random));
    // Deep nesting of groups, which a decoder skips by recursion.
    inputs.push(Buffer.alloc(100_000, 0x7b));
    const outcomes = new Set();
    for (const codec of codecs) {
      for (const input of inputs) {
        let value;
        try {
          value = codec.decode(input);
        } catch (error) {
          outcomes.add(error.constructor);
          continue;
        }
        const written = codec.encode(value);
        outcomes.add(codec.encode(codec.decode(written)).equals(written));
      }
    }
    expect(outcomes).toEqual(new Set([MalformedError, true]));
  },
);

test('records come out the same however the stream is cut', () => {
  const random = new SeededRandom(3);
  for (let round = 0; round < 100; round++) {
    const sent = Array.from({ length: 10 }, () => (random.chance(0.2) ? PING : random.bytes(random.below(12))));
    const stream = Buffer.concat(
      sent.flatMap((each) => (each === PING ? [headerOf(PING)] : [headerOf(each.length), each])),
    );
    const heard = [];
    const hear = (each) => heard.push(each);
    const reader = new RecordReader(hear, hear);
    for (let at = 0; at < stream.length;) reader.push(stream.subarray(at, (at += random.below(20))));
    expect(heard).toEqual(sent);
  }
});
