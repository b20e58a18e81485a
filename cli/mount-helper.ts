#!/usr/bin/env node
// mount.meridianfs, which mount(8) runs for a line of type meridianfs in /etc/fstab.
import { locate } from '../cluster/control/mount-table.js';
import { readHelperArguments } from './fstab.js';
import { report, run } from './program.js';

try {
  const { path, args, fake } = readHelperArguments(process.argv.slice(2));
  const found = await locate(path);
  // `mount -a` knows a mount by its source, which is not the cluster file, so it asks again for what is mounted.
  if (!fake && found.mount?.path !== found.path) await run(args);
} catch (error) {
  process.exitCode = await report(error);
}
