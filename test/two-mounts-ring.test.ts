import { describeTwoMounts } from './two-mounts.fixture.js';

describeTwoMounts('two mounts over ring', ['--multicast=ring']);
