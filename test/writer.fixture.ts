import { expect } from 'vitest';
import type { TestCluster } from './cluster.fixture.js';
import { succeeded, until } from './process.fixture.js';

/** Writes and syncs numbered files until told to stop, and prints each number once it is durable. */
export function syncedWriter(cluster: TestCluster, folder: string) {
  const running = cluster.background(`mkdir ${folder}; rm -f stop
    for ((n = 1; ; n++)); do
      [ ! -e stop ] || exit 0
      seq $n 9999 | dd of=${folder}/$n conv=fsync status=none; echo $n
    done`);
  const count = () => running.stdout.split('\n').length - 1;
  return {
    async advance() {
      const target = count() + 5;
      await until('the writer has gone on', () => count() >= target || running.ended);
    },
    async finishAndCheck(from) {
      await cluster.sh('touch stop');
      succeeded(await running.outcome(), 'the writer');
      expect(running.stderr).toBe('');
      await cluster.sh(`for n in $(seq ${count()}); do seq $n 9999 | cmp - ${from}/$n; done`);
    },
  };
}
