import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import type { Command } from 'commander';
import { Child } from '../../cluster/child.js';
import { ClusterFile } from '../../cluster/file/index.js';
import type { MountProcessOptions } from '../../cluster/mount-process.js';
import { messageOf, UserError } from '../../runtime/errors.js';
import { collectWhenIdle } from '../../runtime/real/idle-collection.js';
import { raisePriority } from '../../runtime/real/priority.js';
import { announceReady, bond, ORPHAN_FLUSH_MS, stopRequested, turnToStart } from '../lifecycle.js';
import { openLog } from '../logging.js';
import { addLogOptions, addMountOptions, address, mountArguments, type LogOptions } from '../options.js';
import { print } from '../output.js';

interface Options extends MountProcessOptions, LogOptions {
  readonly background?: boolean;
}

function defaultLogFile(path: string): string {
  const state = process.env['XDG_STATE_HOME'] || join(homedir(), '.local/state');
  const name = `mount${resolve(path)
    .replace(/[^\w.]+/g, '-')
    .slice(-200)}.log`;
  return join(process.geteuid?.() === 0 ? '/var/log' : state, 'meridianfs', name);
}

async function inBackground(clusterPath: string, path: string, options: Options): Promise<void> {
  const { region, certificate, metrics, logLevel, logFile = defaultLogFile(path) } = options;
  const named = Object.entries({ region, certificate, metrics, 'log-level': logLevel, 'log-file': logFile });
  const flags = named.flatMap(([name, value]) => (value === undefined ? [] : `--${name}=${value}`));
  const stop = stopRequested();
  const child = new Child(
    'the mount',
    ['mount', ...flags, ...mountArguments(options), '--', clusterPath, path],
    'free',
  );
  const line = await Promise.race([child.ready, stop.then(() => undefined)]);
  if (line === undefined) {
    await child.stop(ORPHAN_FLUSH_MS);
    throw new UserError('interrupted before the mount was ready');
  }
  child.release();
  print(`${line} (pid ${child.pid}, log ${logFile})`);
}

async function inForeground(clusterPath: string, given: string, options: Options): Promise<void> {
  const cluster = ClusterFile.read(clusterPath);
  const { checkMount, MountProcess } = await import('../../cluster/mount-process.js');
  const path = await checkMount(cluster, given, options);
  const log = openLog('mount', { ...options, logFile: options.logFile && resolve(options.logFile) });
  // The directory that it was started in may be another mount, which would stay busy.
  process.chdir('/');
  const stop = stopRequested();
  if (await Promise.race([turnToStart(), stop])) return;

  const mount = await MountProcess.start(cluster, path, options, log);
  raisePriority({ ownsSession: Boolean(bond) });
  collectWhenIdle();
  log.info({ path, region: mount.region }, 'the mount has started');
  announceReady(`ready: ${path} is mounted from region ${mount.region}`);
  const stopped = stop.then(async (why) => {
    log.info({ why }, 'the mount is stopping');
    await mount.stop(why === 'orphaned' ? ORPHAN_FLUSH_MS : undefined);
    await mount.ended;
  });
  await Promise.race([mount.ended, stopped]).catch((error: unknown) => {
    if (bond === 'free') log.error({ reason: messageOf(error) }, 'the mount ended badly');
    throw error;
  });
}

export function define(command: Command): void {
  command
    .argument('<CLUSTER>', 'the cluster file')
    .argument('<PATH>', 'the mount point; created if it is missing')
    .option('--region <region>', "the region that this machine is in (default: the certificate's, or else the first)")
    .option('--certificate <NAME>', 'which mount certificate to use, if there are several')
    .option('--background', 'return once the mount works')
    .option('--metrics <HOST:PORT>', 'where to serve /metrics, /healthz and /readyz', address);
  addLogOptions(addMountOptions(command)).action((cluster: string, path: string, options: Options) =>
    (options.background ? inBackground : inForeground)(cluster, path, options),
  );
}
