export * from './certificate-format.js';
export { realClock } from './clock.js';
export { secretCredentials, type Credentials } from './credentials.js';
export { openDisk } from './disk.js';
export { WIRE_VERSION } from './handshake.js';
export { createLogger, exitOnFatal, type LogLevel } from './logger.js';
export { RealNetwork } from './network.js';
export { realRandom } from './random.js';
export { tlsCredentials } from './tls.js';
