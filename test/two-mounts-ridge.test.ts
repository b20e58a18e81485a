import { describeTwoMounts } from './two-mounts.fixture.js';

describeTwoMounts('two mounts over ridge', ['--multicast=ridge']);
