#!/usr/bin/env -S UV_THREADPOOL_SIZE=16 node --max-semi-space-size=32 --v8-pool-size=0
import { optimiseLater } from '../runtime/real/optimiser.js';
import { run } from './program.js';

optimiseLater();
await run(process.argv.slice(2));
