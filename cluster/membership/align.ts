// A primary takes its group one step towards the members that the record wants.
import type { Member } from '../../multicast/index.js';
import type { GroupRecord, MembershipReply, Roster } from '../../proto/generated/membership.js';
import { UserError } from '../../runtime/index.js';
import { everyoneIn, rosterOf, sameNames, sameRoster } from './record.js';

const without = (names: readonly string[], gone: readonly string[]): string[] =>
  names.filter((name) => !gone.includes(name));

/** The steps that could come next. Votes are added before any is taken away, so a group is never weaker on the way. */
function stepsFrom(actual: Roster, { roster, wanted = roster }: GroupRecord): Roster[] {
  // The record, by which mounts find the primary, must never be more than one voter behind.
  if (!sameNames(actual.voters, roster.voters)) return [];
  const hosts = everyoneIn(roster);
  const learners = without(everyoneIn(wanted), actual.voters).filter((node) => hosts.includes(node));
  if (!sameNames(learners, actual.learners)) return [{ voters: actual.voters, learners }];
  const missing = without(wanted.voters, actual.voters);
  if (missing.length > 0) {
    return missing
      .filter((node) => learners.includes(node))
      .map((node) => ({ voters: [...actual.voters, node], learners: without(learners, [node]) }));
  }
  return without(actual.voters, wanted.voters).map((node) => ({ voters: without(actual.voters, [node]), learners }));
}

/** A node goes on hosting a replica for as long as the group has it or wants it. */
function recordOf(actual: Roster, { name, roster, wanted }: GroupRecord): GroupRecord {
  const needed = [...everyoneIn(wanted ?? roster), ...actual.learners];
  const learners = without(everyoneIn(roster), actual.voters).filter((node) => needed.includes(node));
  const goal = wanted ?? roster;
  const isOnItsWay = !sameRoster(actual, goal) && (wanted !== undefined || !sameNames(actual.voters, goal.voters));
  return { name, roster: { voters: actual.voters, learners }, wanted: isOnItsWay ? goal : undefined };
}

/** Only what the group has made durable is reported, for a replica is stopped on the strength of it. */
export async function align(member: Member, record: GroupRecord): Promise<MembershipReply> {
  const actual = rosterOf(member.status().group);
  const steps = stepsFrom(actual, record);
  const standing = recordOf(actual, record);
  const isNews = !sameRoster(standing.roster, record.roster) || !standing.wanted !== !record.wanted;
  // The group's present members may not be committed yet. A change to the same ones waits until they are.
  if (isNews) steps.push(actual);
  const obstacles: string[] = [];
  for (const step of steps) {
    try {
      await member.reconfigure({ name: record.name, ...step });
      return { group: recordOf(step, record), obstacles };
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      obstacles.push(error.message);
    }
  }
  return { obstacles };
}
