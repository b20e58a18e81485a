import { mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { replaceFile } from './host-files.js';

function newFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'meridianfs-files-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return folder;
}

test('a secret does not take the mode of a draft that a crash left behind', () => {
  const path = join(newFolder(), 'secret');
  writeFileSync(`${path}.new`, 'old', { mode: 0o644 });
  replaceFile(path, 'new', 0o600);
  expect([readFileSync(path, 'utf8'), statSync(path).mode & 0o777]).toEqual(['new', 0o600]);
});
