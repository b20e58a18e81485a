import { randomUUID } from 'node:crypto';
import { expect, onTestFinished, test, vi } from 'vitest';
import { callMount, serveControl } from './channel.js';

test('a request of another version is refused, and not carried out', async () => {
  const mount = { path: '/mnt', type: 'fuse', source: 'test', device: randomUUID(), owner: process.geteuid() };
  const stats = vi.fn(() => 'answer');
  const server = await serveControl(mount, { stats } as never);
  onTestFinished(() => server.close());
  expect(await callMount(mount, 'stats', {})).toBe('answer');

  const { stringify } = JSON;
  const newer = vi.spyOn(JSON, 'stringify');
  newer.mockImplementation((value) => stringify(value?.command ? { ...value, version: 2 } : value));
  onTestFinished(() => newer.mockRestore());
  await expect(callMount(mount, 'stats', {})).rejects.toThrow(/runs another version/);
  expect(stats).toHaveBeenCalledOnce();
});
