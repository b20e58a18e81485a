import { basename, join } from 'node:path';
import { comparedPartitions, newFolder, openTestbed } from '../harness/target.js';
import { startJob } from '../jobs/index.js';
import type { Context, Suite } from '../suite.js';

const STEPS = ['unpack', 'configure', 'make', 'make-j'] as const;
const MODULES = { full: 40, quick: 2 };
const PARALLEL = '-j10';

/** The local disk comes first. */
async function foldersByName(context: Context): Promise<[string, string][]> {
  const folders: [string, string][] = [['local disk', context.newDirectory('build')]];
  const add = async (name: string, view: string): Promise<unknown> =>
    folders.push([name, (await newFolder(context, [view]))[0]!]);
  const testbed = await openTestbed(context, { regions: ['eu', 'us', 'ap'], wan: true });
  if (testbed) {
    const { path } = await testbed.mount();
    for (const partition of comparedPartitions(context, testbed)) {
      await add(`partition ${partition}`, join(path, testbed.rootOf(partition)));
    }
  } else await add('given directory', context.settings.dir![0]!);
  return folders;
}

export const suite: Suite = {
  method:
    `Unpacks a source archive, then runs configure, make, and after "make clean" make ${PARALLEL}. Each step runs on ` +
    'the local disk and then in each partition, in three regions with emulated delays, and is timed up to an fsync of ' +
    "its directory. The unpacked trees are compared with the local disk's. The default archive is a generated C " +
    'project, whose program is run and checked.',
  steps: STEPS,
  takes: ['cluster', 'dir', 'regions', 'tls', 'partition', 'archive', 'configure'],
  async run(context) {
    const { archive: given, configure = [], quick } = context.settings;
    const { call } = await startJob(context, 'compile');
    const scratch = context.newDirectory('archive');
    const { archive, output } = given
      ? { archive: given, output: undefined }
      : await call.packProject(scratch, quick ? MODULES.quick : MODULES.full);
    await call.warmUp(scratch, archive);
    const folders = await foldersByName(context);
    // A worker that is started after the mounts is stopped before them, with the programs that keep them busy.
    const { call: builder } = await startJob(context, 'compile');

    const make = async (folder: string, args: string[]): Promise<number> => {
      const seconds = await builder.build(folder, 'make', args);
      if (output !== undefined) await builder.checkProgram(folder, output);
      return seconds;
    };
    const actions: Record<(typeof STEPS)[number], (folder: string) => Promise<number>> = {
      async unpack(folder) {
        const seconds = await builder.unpack(folder, archive);
        await builder.compareTrees(folders[0]![1], folder);
        return seconds;
      },
      configure: (folder) => builder.build(folder, './configure', configure),
      make: (folder) => make(folder, []),
      async 'make-j'(folder) {
        if (context.wants('make')) await builder.build(folder, 'make', ['clean']);
        return make(folder, [PARALLEL]);
      },
    };

    const project = given ? basename(given) : 'a generated project';
    for (const [index, step] of STEPS.entries()) {
      const isPrerequisite = !step.startsWith('make') && context.wants(...STEPS.slice(index + 1));
      if (isPrerequisite && !context.wants(step)) for (const [, folder] of folders) await actions[step](folder);
      await context.step(step, async () => {
        let baseline: number | undefined;
        for (const [place, [series, folder]] of folders.entries()) {
          context.progress(`${step}, ${series}`, place / folders.length);
          const value = await actions[step](folder);
          const row = { name: step.replace('-j', ` ${PARALLEL}`), series, kind: 'real' } as const;
          baseline ??= value;
          context.record({ ...row, chart: `Time to build ${project}`, value, unit: 's' });
          context.record({ ...row, chart: `${project}, against the local disk`, value: value / baseline, unit: '×' });
        }
      });
    }
  },
};
