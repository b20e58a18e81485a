import { describeTwoMounts } from './two-mounts.fixture.js';

describeTwoMounts('two mounts over primcast', ['--multicast=primcast'], 120);
