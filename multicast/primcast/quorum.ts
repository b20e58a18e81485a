import type { Members } from '../../proto/generated/primcast.js';

export const quorumOf = ({ voters }: Members): number => (voters.length >> 1) + 1;

export const everyoneIn = ({ voters, learners }: { [K in keyof Members]: readonly string[] }): string[] => [
  ...voters,
  ...learners,
];

/** The largest value that a quorum of the voters has reached. */
export function reachedByQuorum(members: Members, valueOf: (voter: string) => number): number {
  return members.voters.map(valueOf).sort((a, b) => b - a)[quorumOf(members) - 1] ?? 0;
}
