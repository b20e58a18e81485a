import { Presets, SingleBar } from 'cli-progress';

const LINE_EVERY_MS = 5000;

export interface Progress {
  /** The total and the label may change as the work goes on. */
  update(done: number, total: number, label?: string): void;
  stop(): void;
}

/** A bar on standard error; where that is no terminal, a plain line now and then. It appears with the first update. */
export function showProgress(label: string, unit: string, stream: NodeJS.WritableStream = process.stderr): Progress {
  const terminal = (stream as Partial<NodeJS.WriteStream>).isTTY === true;
  const bar = new SingleBar(
    {
      stream,
      format: `{label} ${terminal ? '{bar} ' : ''}{percentage}% {value}/{total} {unit}, {duration_formatted}`,
      barsize: 30,
      noTTYOutput: true,
      notTTYSchedule: LINE_EVERY_MS,
      linewrap: true,
    },
    Presets.shades_classic,
  );
  let started = false;
  return {
    update(done, total, now = label) {
      if (!started) bar.start(total, done, { label: now, unit });
      started = true;
      bar.setTotal(total);
      bar.update(done, { label: now });
    },
    stop: () => bar.stop(),
  };
}

/** Shows the progress of `work`, and leaves the terminal tidy however it ends. */
export async function withProgress<T>(
  label: string,
  unit: string,
  work: (update: Progress['update']) => Promise<T>,
): Promise<T> {
  const progress = showProgress(label, unit);
  try {
    return await work(progress.update);
  } finally {
    progress.stop();
  }
}
