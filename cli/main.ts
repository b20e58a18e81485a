#!/usr/bin/env -S UV_THREADPOOL_SIZE=16 node --max-semi-space-size=32
import { run } from './program.js';

await run(process.argv.slice(2));
