// Keeps working while something is done to the cluster, and notes how long each piece of work took.
import { readFileSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { SeededRandom } from '../../runtime/simulated/random.js';
import { check, put, timed } from './files.js';

let stopping = false;
let turns = 0;

const holds = (path: string, number: number): void => check(readFileSync(path, 'utf8') === `${number}`, path);

/**
 * Until `stop`: makes a synced file in a random directory, and reads one of the `filesInEach` that crowd.ts put there.
 * Then it reads back all that it wrote. Returns milliseconds.
 */
export async function keepWorking(directories: readonly string[], filesInEach: number): Promise<number[]> {
  const random = new SeededRandom(1);
  const samplesMs: number[] = [];
  const written: string[] = [];
  for (; !stopping; turns++) {
    const directory = random.pick(directories);
    const path = `${directory}/probe-${turns}`;
    samplesMs.push(1000 * timed(() => put(path, [Buffer.from(`${turns}`)], { sync: true })));
    written.push(path);
    if (filesInEach > 0) {
      const index = random.below(filesInEach);
      samplesMs.push(1000 * timed(() => holds(`${directory}/f${index}`, index)));
    }
    await nextTurn();
  }
  written.forEach(holds);
  return samplesMs;
}

export function turnsDone(): number {
  return turns;
}

export function stop(): void {
  stopping = true;
}
