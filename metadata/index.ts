export * from './errno.js';
export * from './lease-map.js';
export * from './namespace/index.js';
export { ENTRIES_IN_PAGE, MAX_CHUNKS_IN_QUERY, MAX_HEADS_IN_QUERY } from './queries.js';
export { MetadataServer, type MetadataServerOptions } from './server.js';
export * from './services.js';
export { MAX_SERIALS_RESERVED, SERIALS_WITH_SESSION } from './state/machine.js';
export { MAX_SEQ_SPAN } from './state/session-table.js';
export type { ReplicaStatus } from '../proto/generated/session.js';
