// Builds a source archive, and makes one up for those who have none. Times are in seconds.
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { range, sum } from '../harness/statistics.js';
import { barrier, check, runProgram, timed } from './files.js';

const FUNCTIONS_IN_MODULE = 25;
const HEADERS = ['stdio', 'stdlib', 'string', 'stdint', 'errno', 'limits', 'math', 'signal', 'time', 'unistd', 'fcntl'];

const configure = (headers: readonly string[]): string => `#!/bin/sh
set -e
: > config.h
for header in ${headers.join(' ')}; do
  printf '#include <%s.h>\\nint main(void) { return 0; }\\n' $header > probe.c
  cc probe.c -o probe
  ./probe
  echo "#include <$header.h>" >> config.h
  rm probe probe.c
done
cp Makefile.in Makefile
`;

const makefile = (objects: string): string => `CFLAGS = -O1 -I.
program: main.o ${objects}
\tcc -o program main.o ${objects}
clean:
\trm -f program main.o ${objects}
`;

/** `mM(x)` adds M and the numbers of its functions to x. */
function moduleSource(module: number): string {
  const steps = range(FUNCTIONS_IN_MODULE);
  return [
    '#include "config.h"',
    ...steps.map((n) => `long m${module}_${n}(long x) { char s[32]; sprintf(s, "%ld", x); return atol(s) + ${n}; }`),
    `long m${module}(long x) { ${steps.map((n) => `x = m${module}_${n}(x);`).join(' ')} return x + ${module}; }\n`,
  ].join('\n');
}

/** Returns the archive's path, and what its program must print. */
export function packProject(directory: string, moduleCount: number): { archive: string; output: string } {
  const modules = range(moduleCount);
  const calls = modules.map((module) => `long m${module}(long); x = m${module}(x);`).join('\n');
  const files = {
    configure: configure(HEADERS.slice(0, Math.max(2, moduleCount))),
    'Makefile.in': makefile(modules.map((module) => `src/m${module}.o`).join(' ')),
    'main.c': `#include "config.h"\nint main(void) {\nlong x = 0;\n${calls}\nprintf("%ld", x);\nreturn 0;\n}\n`,
    ...Object.fromEntries(modules.map((module) => [`src/m${module}.c`, moduleSource(module)])),
  };
  mkdirSync(join(directory, 'project/src'), { recursive: true });
  for (const [name, text] of Object.entries(files)) {
    writeFileSync(join(directory, 'project', name), text, { mode: name === 'configure' ? 0o755 : 0o644 });
  }
  runProgram(directory, 'tar', ['-cf', 'project.tar', 'project']);
  const output = `${moduleCount * sum(range(FUNCTIONS_IN_MODULE)) + sum(modules)}`;
  return { archive: join(directory, 'project.tar'), output };
}

/** So that the first build does not pay for loading the archive and the tools. */
export function warmUp(directory: string, archive: string): void {
  runProgram(directory, 'tar', ['-tf', archive]);
  writeFileSync(join(directory, 'empty.c'), 'int main(void) { return 0; }\n');
  runProgram(directory, 'cc', ['empty.c', '-o', 'empty']);
}

export function unpack(folder: string, archive: string): number {
  return timed(() => {
    runProgram(folder, 'tar', ['--no-same-owner', '-xf', archive]);
    barrier(folder);
  });
}

export function compareTrees(one: string, other: string): void {
  runProgram('/', 'diff', ['-rq', '--no-dereference', one, other]);
}

function sourceIn(folder: string): string {
  const candidates = [folder, ...readdirSync(folder).map((name) => join(folder, name))];
  const found = candidates.find((each) => existsSync(join(each, 'configure')));
  if (!found) throw new Error('the archive has no configure script, at its top or one directory down');
  return found;
}

/** Runs a program at the top of the unpacked sources. */
export function build(folder: string, program: string, args: readonly string[]): number {
  const source = sourceIn(folder);
  return timed(() => {
    runProgram(source, program, args);
    barrier(source);
  });
}

export function checkProgram(folder: string, output: string): void {
  const source = sourceIn(folder);
  check(runProgram(source, './program', []) === output, join(source, 'program'));
}
