import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createLogger, readableLine } from './logger.js';
import { temporaryFolder } from './testbed.fixture.js';

test('the log is JSON, and keeps its newest lines within two bounded files', () => {
  const folder = temporaryFolder();
  const file = join(folder, 'node.log');
  const log = createLogger({ name: 'eu-1', file, maxFileBytes: 2000, stderr: 'never' }).child({ partition: 3 });
  for (let line = 0; line < 200; line++) log.info({ line }, 'something happened');
  log.debug({}, 'below the level');
  expect(readdirSync(folder).map((name) => statSync(join(folder, name)).size <= 2000)).toEqual([true, true]);
  const last = JSON.parse(readFileSync(file, 'utf8').trimEnd().split('\n').at(-1));
  expect(last).toMatchObject({ level: 'info', name: 'eu-1', partition: 3, line: 199, msg: 'something happened' });
});

test("a user's text cannot start a line or drive the terminal", () => {
  const fields = { time: '2030-01-01T10:20:30.400Z', level: 'warn', name: 'eu-1', msg: 'refused' };
  expect(readableLine(JSON.stringify({ ...fields, path: 'a\n\x1b[2J\x9b\u202e' }))).toBe(
    '10:20:30.400 WARN eu-1: refused path="a\\n\\u001b[2J\\u{9b}\\u{202e}"\n',
  );
});
