// Backups of snapshots in a directory, and filling an empty cluster from one.
export type { Folder } from './archive.js';
export { backUp, openForBackup, type BackupReport } from './backup.js';
export { restore, verifyBackup, type Contents, type RestoreReport } from './restore.js';
