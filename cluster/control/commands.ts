// What a mount's process can be asked. To add a command, list it here and give it a handler in mount-process.ts.
import type { FileInfo, MountStats } from '../../client/index.js';
import type { Placed, Suggestions } from '../placement/index.js';

export interface ControlCommands {
  stats: { request: object; result: MountStats };
  info: { request: { ino: number }; result: FileInfo };
  place: { request: { ino: number; partition: string }; result: Placed };
  unpin: { request: { ino: number }; result: { wasPinned: boolean } };
  suggest: { request: object; result: Suggestions };
  /** With `force`, even if the mount is busy or writes cannot be made durable. */
  unmount: { request: { path: string; force: boolean }; result: void };
}
