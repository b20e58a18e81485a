/** A promise was broken. `checker` names it. */
export class Violation extends Error {
  override readonly name = 'Violation';

  constructor(
    readonly checker: string,
    detail: string,
  ) {
    super(`${checker}: ${detail}`);
  }
}
