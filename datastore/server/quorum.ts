import type { Outcome } from '../../proto/generated/blocks.js';
import { failure, type Answer } from '../wire/frames.js';

/** Failures that say more than "try again", the most telling first. */
const TELLING: readonly Outcome[] = ['refused', 'full', 'deleted', 'missing'];

/** `ok` as soon as `needed` of the answers are; a failure as soon as too few can be. */
export function quorum(answers: readonly Promise<Answer>[], needed: number): Promise<Answer> {
  if (needed <= 0) return Promise.resolve({ outcome: 'ok' });
  if (needed > answers.length) return Promise.resolve(failure('unreachable', 'there are too few nodes for the block'));
  return new Promise((resolve, reject) => {
    const failures: Answer[] = [];
    let successes = 0;
    const count = (answer: Answer): void => {
      if (answer.outcome === 'ok') {
        if (++successes === needed) resolve({ outcome: 'ok' });
      } else if (failures.push(answer) > answers.length - needed) {
        const telling = TELLING.flatMap((kind) => failures.filter(({ outcome }) => outcome === kind));
        const { outcome, detail } = telling[0] ?? answer;
        resolve({ outcome, detail });
      }
    };
    for (const answer of answers) answer.then(count, reject);
  });
}
