// Two thin drivers that put a `FileSystem` in the kernel's mount table.
import { type Driver, type DriverOptions, DriverUnavailable, type FuseMount } from './driver.js';
import { mountWithKernelDriver } from './kernel/index.js';
import { checkFuseDevice, checkMountPoint } from './mount-point.js';

export { type Driver, DRIVERS, type FuseMount } from './driver.js';
export { checkFuseDevice, checkMountPoint, listMounts, type MountEntry, unmountPath } from './mount-point.js';

export interface MountOptions extends DriverOptions {
  readonly driver?: Driver;
}

/** Resolves once programs can use the mount. The calling process must never touch it synchronously. */
export async function mountFuse(options: MountOptions): Promise<FuseMount> {
  await checkFuseDevice();
  const settled = {
    ...options,
    path: await checkMountPoint(options.path),
    allowOther: options.allowOther ?? process.getuid?.() === 0,
  };
  if (options.driver === 'fuse-native') throw new DriverUnavailable('the fuse-native driver is not available');
  return mountWithKernelDriver(settled);
}
