/** A failure that the user can act on. The command line prints its message alone, with no stack. */
export class UserError extends Error {
  override readonly name = 'UserError';

  /** `exitCode` is 2 for wrong usage or a bad cluster file. */
  constructor(
    message: string,
    readonly exitCode: 1 | 2 = 1,
  ) {
    super(message);
  }
}

export function invariant(condition: unknown, message: string): asserts condition {
  if (!condition) throw new Error(`broken invariant: ${message}`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
