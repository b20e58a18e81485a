import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { UserError } from '../errors.js';

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** Reads HOST:PORT or [IPV6]:PORT. */
export function parseAddress(text: string): Address {
  const match = /^(?:\[([^\]\s]+)\]|([^:[\]\s]+)):(\d{1,5})$/.exec(text);
  const port = Number(match?.[3]);
  if (!match || port > 65535) throw new UserError(`${JSON.stringify(text)} is not of the form HOST:PORT`, 2);
  return { host: (match[1] ?? match[2]) as string, port };
}

/** Judges by the text alone: a name is not looked up. */
export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || (isIP(host) === 4 && host.startsWith('127.'));
}

/** Listening and dialling agree on which of a name's addresses to use: IPv4 where there is one. */
export async function resolveHost(host: string): Promise<string> {
  if (isIP(host)) return host;
  if (host === 'localhost') return '127.0.0.1';
  const found = await lookup(host, { all: true });
  const chosen = found.find(({ family }) => family === 4) ?? found[0];
  if (!chosen) throw new Error(`${host} has no address`);
  return chosen.address;
}
