// The far side of worker.ts. The first reply, to no call, says that the module is loaded.
import { messageOf } from '../../runtime/errors.js';

export interface Call {
  readonly id: number;
  readonly name: string;
  readonly args: unknown[];
}

export type Reply = { id: number; result: unknown } | { id: number; error: string };

const reply = (message: Reply): unknown => process.send!(message);
const functions = (await import(process.argv[2]!)) as Record<string, (...args: unknown[]) => unknown>;

process.on('disconnect', () => process.exit(1));
process.on('message', async ({ id, name, args }: Call) => {
  try {
    reply({ id, result: await functions[name]!(...args) });
  } catch (error) {
    reply({ id, error: messageOf(error) });
  }
});
reply({ id: 0, result: undefined });
