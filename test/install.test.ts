// The product works once it is installed somewhere else, with none of the checkout's development packages.
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { ownCluster } from './cluster.fixture.js';
import { PROJECT, sh } from './process.fixture.js';
import { makeFolder, removeFolder } from './scratch.fixture.js';

const LIMIT_MS = 400_000;
const root = makeFolder();
afterAll(() => removeFolder(root));

const inRoot = (script) =>
  sh(`unset \${!npm_@}; export npm_config_prefer_offline=true npm_config_audit=false\n${script}`, {
    cwd: root,
    env: { PROJECT, GIT_CONFIG_GLOBAL: '/dev/null', NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS },
    timeoutMs: LIMIT_MS,
  });

// A copy, because packing builds, and the other tests are running from the checkout's dist/.
beforeAll(async () => {
  await inRoot(`mkdir source
    git -C "$PROJECT" ls-files -z --cached --others --exclude-standard |
      tar -c -C "$PROJECT" --null --ignore-failed-read -T - | tar -x -C source
    cd source; git init -q; git add -A; git -c user.name=Test -c user.email=test@example.com commit -qm Copy`);
});

test.each([
  [
    'npm pack',
    `ln -s "$PROJECT/node_modules" source; (cd source; npm pack --pack-destination ..); rm source/node_modules
    npm install --global --prefix "$PWD/packed" --ignore-scripts ./meridianfs-*.tgz`,
    'packed/bin/meridianfs',
  ],
  [
    'a git URL',
    'mkdir app; echo {} >app/package.json; npm install --prefix app "git+file://$PWD/source"',
    'app/node_modules/.bin/meridianfs',
  ],
])(
  'installed from %s, dev mounts',
  async (_, install, executable) => {
    await inRoot(install);
    const cluster = await ownCluster({ executable: join(root, executable), mounts: { a: 'eu' } });
    expect(await cluster.sh('echo installed >a/eu/file; sync a/eu/file; cat a/eu/file')).toBe('installed\n');
    await cluster.stop();
  },
  LIMIT_MS,
);
