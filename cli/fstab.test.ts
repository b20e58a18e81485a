import { expect, test } from 'vitest';
import { readHelperArguments } from './fstab.js';

test("options from /etc/fstab become the command's, and those for mount(8) are dropped", () => {
  const options = 'ro,_netdev,nofail,x-systemd.automount,region=eu,log_file=/var/log/a=b,no_cache';
  expect(readHelperArguments(['/etc/c.yaml', '/mnt/a b', '-n', '-o', options]).args).toEqual([
    ...['mount', '--background', '--read-only', '--region=eu', '--log-file=/var/log/a=b', '--no-cache'],
    ...['--', '/etc/c.yaml', '/mnt/a b'],
  ]);
});

test('an option that would not be honoured is refused, unless mount(8) was told to be sloppy', () => {
  expect(() => readHelperArguments(['c', 'm', '-o', 'noexec'])).toThrow(/unknown mount option "noexec"/);
  expect(() => readHelperArguments(['c', 'm', '-o', 'region'])).toThrow(/region needs a value/);
  expect(readHelperArguments(['c', 'm', '-s', '-o', 'noexec']).args).toEqual(['mount', '--background', '--', 'c', 'm']);
});
