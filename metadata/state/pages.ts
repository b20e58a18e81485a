// Ordered runs of stored pairs.
import type { KeyRange } from '../../runtime/index.js';

export type Pair = [key: string, value: Buffer];
/** Undefined hides the pair below it. */
export type Overlay = [key: string, value: Buffer | undefined];
/** Every pair in a range, in order, in pages of bounded size. A page may be empty. */
export type Pages = (range: KeyRange) => AsyncIterable<Pair[]>;

/** A partition's state at one position. */
export interface StateView {
  readonly pages: Pages;
  close(): Promise<void>;
}

/** Both in one order. Where both have a key, `over` counts. */
export async function* merged(
  base: AsyncIterable<Pair[]>,
  over: AsyncIterable<Overlay[]> | Iterable<Overlay[]>,
): AsyncGenerator<Pair[]> {
  const below = base[Symbol.asyncIterator]();
  let page: Pair[] | undefined = [];
  let at = 0;
  for await (const overlays of over) {
    let result: Pair[] = [];
    for (const [key, value] of overlays) {
      while (page) {
        const pair: Pair | undefined = page[at];
        if (pair && pair[0] > key) break;
        if (pair) {
          if (pair[0] < key) result.push(pair);
          at++;
          continue;
        }
        yield result;
        const next = await below.next();
        [result, page, at] = [[], next.done ? undefined : next.value, 0];
      }
      if (value) result.push([key, value]);
    }
    yield result;
  }
  if (!page) return;
  yield page.slice(at);
  for (let next = await below.next(); !next.done; next = await below.next()) yield next.value;
}

export async function valueIn(pages: Pages, key: string): Promise<Buffer | undefined> {
  for await (const [pair] of pages({ gte: key, lt: `${key}\x01` })) if (pair) return pair[1];
  return undefined;
}
