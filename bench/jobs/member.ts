// One real member of a multicast group, with its own disk and port.
import { openNode, type Group, type NodeOptions, type Protocol } from '../../multicast/index.js';
import { distribution, range, type Distribution } from '../harness/statistics.js';
import { Participant, type Tally } from './participant.js';

let participant: Participant;
let latestMs = 0;

/** CLOCK_MONOTONIC, which all processes of a machine share. */
const nowMs = (): number => Number(process.hrtime.bigint()) / 1e6;

export async function start(
  protocol: Protocol,
  node: NodeOptions,
  groups: readonly Group[],
  oneWayMs: number,
): Promise<void> {
  const delayMs = oneWayMs > 0 ? (from: string, to: string) => (from === to ? 0 : oneWayMs) : undefined;
  const { runtime } = await openNode({ ...node, delayMs });
  participant = new Participant(protocol, {
    runtime,
    group: groups.find(({ voters }) => voters.includes(node.name))!.name,
    groups,
    number: node.nodes.findIndex(({ name }) => name === node.name),
    nowMs,
    onDelivery: (latencyMs) => (latestMs = latencyMs),
  });
  await participant.member.start(undefined);
}

export function state(): Tally & { ready: boolean; primary: string | undefined; latestMs: number } {
  return { ...participant.tally, ready: participant.isReady, primary: participant.member.status().primary, latestMs };
}

export function send(destinations: readonly string[]): void {
  void participant.send(destinations);
}

/** Keeps `outstanding` messages to its own group under way. */
export async function flood(
  outstanding: number,
  durationMs: number,
): Promise<{ perSecond: number; latency: Distribution }> {
  const samplesMs: number[] = [];
  const destinations = [participant.group];
  const startMs = performance.now();
  const keepSending = async (): Promise<void> => {
    do samplesMs.push(await participant.send(destinations));
    while (performance.now() < startMs + durationMs);
  };
  await Promise.all(range(outstanding).map(keepSending));
  return { perSecond: (1000 * samplesMs.length) / (performance.now() - startMs), latency: distribution(samplesMs) };
}
