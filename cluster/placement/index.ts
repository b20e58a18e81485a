export { AutoPlacer } from './auto-placer.js';
export type { Access } from './finder.js';
export { partitionNamed, place, unpin, type Placed, type PlaceOptions } from './place.js';
export { suggest, type Suggestion, type Suggestions } from './suggest.js';
