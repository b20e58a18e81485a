import { expect } from 'vitest';
import type { TestCluster } from './cluster.fixture.js';
import { cli, succeeded, until } from './process.fixture.js';

/** A shell function: `body N` prints the contents of file N, about 60 KB and so too large to be kept inline. */
export const BODY = 'body() { seq $1 $(($1 + 12000)); }';

/** Writes numbered files until a call fails, and prints each number once it is durable. Unsynced work goes between. */
export function doomedWriter(cluster: TestCluster, folder: string) {
  const running = cluster.background(`${BODY}; mkdir ${folder}
    for ((n = 1; ; n++)); do
      body $n >${folder}/loose; mv ${folder}/loose ${folder}/unsynced
      body $n | dd of=${folder}/$n conv=fsync status=none; echo $n
    done`);
  const count = () => running.stdout.split('\n').length - 1;
  return {
    async advance() {
      await until('the writer has synced some files', () => count() >= 10 || running.ended);
      expect(running.stderr).toBe('');
    },
    /** Waits for the writer to fail. */
    ended: () => running.outcome(),
    check: (from: string) => cluster.sh(`${BODY}; for n in $(seq ${count()}); do body $n | cmp - ${from}/$n; done`),
  };
}

/** No damage, and in the end no copy missing either. */
export async function expectClean(cluster: TestCluster) {
  await until('fsck has nothing to say', async () => {
    const { damage, warnings } = JSON.parse(succeeded(await cli('fsck', cluster.file, '--json'), 'fsck'));
    expect(damage).toEqual([]);
    return warnings.length === 0;
  });
}
