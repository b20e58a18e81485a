export * from './acl.js';
export * from './attributes.js';
export * from './effects.js';
export * from './execute.js';
export * from './extents.js';
export * from './footprint.js';
export * from './inode.js';
export { sameHolder } from './locks.js';
export { checkName, inheritanceFrom, linkNewInode, makeInode } from './names.js';
