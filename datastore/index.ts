export type { BlockServerStatus } from '../proto/generated/blocks.js';
export { BlockAdmin, type BlockPage, type ListOptions, type NodeReport } from './admin.js';
export * from './blocks.js';
export type { Bucket } from './bucket.js';
export { BlockClient, type BlockClientOptions } from './client.js';
export { COPIES } from './ring.js';
export { BlockServer, type BlockServerOptions } from './server/block-server.js';
