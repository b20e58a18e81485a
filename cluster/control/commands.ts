// What a mount's process can be asked. To add a command, list it here and give it a handler in mount-process.ts.
import type { FileInfo, MountStats } from '../../client/index.js';

export interface ControlCommands {
  stats: { request: object; result: MountStats };
  info: { request: { ino: number }; result: FileInfo };
  /** With `force`, even if the mount is busy or writes cannot be made durable. */
  unmount: { request: { path: string; force: boolean }; result: void };
}
