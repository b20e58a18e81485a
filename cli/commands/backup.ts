import type { Command } from 'commander';
import { withFolderToWrite } from '../../cluster/backup/folders.js';
import { backUp, openForBackup, type BackupReport, type Folder } from '../../cluster/backup/index.js';
import type { ClusterAccess } from '../../cluster/cut/index.js';
import { ClusterFile } from '../../cluster/file/index.js';
import { withAccess } from '../../cluster/join.js';
import {
  createSnapshot,
  deleteSnapshot,
  findSnapshot,
  listSnapshots,
  type SnapshotInfo,
} from '../../cluster/snapshots/index.js';
import { counted, formatBytes, print, printable, printJson, tell } from '../output.js';
import { withProgress } from '../progress.js';

function copy(access: ClusterAccess, folder: Folder, snapshot: SnapshotInfo, clusterId: string): Promise<BackupReport> {
  return withProgress('copying', 'blocks', (progress) => backUp(access, folder, snapshot, { clusterId, progress }));
}

async function backUpNow(access: ClusterAccess, folder: Folder, clusterId: string): Promise<BackupReport> {
  await (await openForBackup(folder, clusterId)).close();
  const snapshot = await createSnapshot(access, `backup-${new Date().toISOString().replaceAll(':', '')}`);
  try {
    return await copy(access, folder, snapshot, clusterId);
  } finally {
    await deleteSnapshot(access, snapshot.name).catch(() =>
      tell(`the snapshot ${snapshot.name} is left over; delete it`),
    );
  }
}

export function define(command: Command): void {
  command
    .usage('[options] <CLUSTER> [SNAPSHOT] <DIR>')
    .argument('<CLUSTER>', 'the cluster file')
    .argument('<SNAPSHOT>', 'if it is left out, one is taken now and deleted afterwards')
    .argument('[DIR]', 'empty, or with earlier backups of this cluster')
    .option('--json')
    .action(async (path: string, first: string, second: string | undefined, { json }: { json?: boolean }) => {
      const cluster = ClusterFile.read(path);
      const report = await withAccess(cluster, async (access) => {
        const all = await listSnapshots(access);
        if (second === undefined) return withFolderToWrite(first, (folder) => backUpNow(access, folder, cluster.id));
        const snapshot = findSnapshot(all, first);
        return withFolderToWrite(second, (folder) => copy(access, folder, snapshot, cluster.id));
      });
      if (report.replaced > 0)
        tell(`earlier backups had ${counted(report.replaced, 'damaged piece')}, now fetched again`);
      if (json) return printJson(report);
      const sizes = `sent ${formatBytes(report.sentBytes)}, reused ${formatBytes(report.reusedBytes)}`;
      print(`backed up ${printable(report.snapshot)}: ${counted(report.inodes, 'inode')}, ${sizes}`);
    });
}
