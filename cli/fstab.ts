// From the arguments that mount(8) gives a helper to those of `meridianfs mount`.
import { parseArgs } from 'node:util';
import { quoted, suggestion } from '../cluster/file/spelling.js';
import { messageOf, UserError } from '../runtime/errors.js';

const USAGE = 'usage: mount.meridianfs CLUSTER PATH [-o OPTION,...]';

const SWITCHES = new Map([
  ['ro', '--read-only'],
  ['sync', '--sync'],
  ['no_cache', '--no-cache'],
  ['allow_other', '--allow-other'],
  ['no_allow_other', '--no-allow-other'],
]);
const SETTINGS = ['region', 'certificate', 'consistency', 'driver', 'give_up', 'metrics', 'log_file', 'log_level'];
/** These are for mount(8) or systemd, or say what is so anyway. */
const IGNORED = /^(defaults|rw|async|exec|(no)?auto|nouser|nofail|_netdev|noatime|relatime|[xX]-.*|comment=.*)$/;

function translate(option: string, sloppy: boolean): string[] {
  const [, key = option, value] = /^([^=]*)=(.*)$/s.exec(option) ?? [];
  if (SWITCHES.has(option)) return [SWITCHES.get(option)!];
  if (SETTINGS.includes(key) && value) return [`--${key.replaceAll('_', '-')}=${value}`];
  if (SETTINGS.includes(key)) throw new UserError(`the mount option ${key} needs a value, as in ${key}=VALUE`, 2);
  if (sloppy || IGNORED.test(option)) return [];
  throw new UserError(`unknown mount option ${quoted(option)}${suggestion(key, [...SWITCHES.keys(), ...SETTINGS])}`, 2);
}

export function readHelperArguments(given: string[]): { path: string; args: string[]; fake: boolean } {
  const flag = { type: 'boolean' } as const;
  const options = {
    o: { type: 'string', multiple: true },
    t: { type: 'string' },
    s: flag,
    f: flag,
    n: flag,
    v: flag,
  } as const;
  let parsed;
  try {
    parsed = parseArgs({ args: given, options, allowPositionals: true });
  } catch (error) {
    throw new UserError(`${messageOf(error).split('. ')[0]}; ${USAGE}`, 2);
  }
  const { values, positionals } = parsed;
  if (positionals.length !== 2) throw new UserError(USAGE, 2);
  const translated = (values.o ?? [])
    .flatMap((list) => list.split(','))
    .flatMap((option) => (option === '' ? [] : translate(option, values.s === true)));
  return {
    path: positionals[1]!,
    args: ['mount', '--background', ...translated, '--', ...positionals],
    fake: values.f === true,
  };
}
