import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratch } from './scratch.fixture.js';

test('.ci/run fails for any user but root', () => {
  // A copy, so that without the check it finds no project to run the tests of.
  const folder = scratch();
  mkdirSync(join(folder, '.ci'));
  copyFileSync(new URL('../.ci/run', import.meta.url), join(folder, '.ci/run'));
  writeFileSync(join(folder, 'id'), '#!/bin/sh\necho 1000\n', { mode: 0o755 });
  const env = { PATH: `${folder}:${process.env.PATH}` };
  const { status, stderr } = spawnSync('bash', [join(folder, '.ci/run')], { env, encoding: 'utf8' });
  expect([status, stderr]).toEqual([1, expect.stringContaining('must run as root')]);
});
