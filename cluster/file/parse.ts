// From YAML text to a checked description, or to one message with file, line and cause.
import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, type Document, type YAMLError } from 'yaml';
import type { core } from 'zod/mini';
import { messageOf, UserError } from '../../runtime/errors.js';
import { problemsOf, warningsOf } from './checks.js';
import { FORMAT, schema, type Description, type Problem } from './schema.js';

export interface Parsed {
  readonly description: Description;
  readonly warnings: readonly string[];
}

/** Where the deepest part of `at` that exists begins. */
function offsetOf(document: Document, at: Problem['at']): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0] ?? 0;
  for (const step of at) {
    const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && key.value === step) : undefined;
    const start: unknown = isSeq(node) ? node.items[Number(step)] : pair?.key;
    if (!isNode(start)) break;
    offset = start.range?.[0] ?? offset;
    node = pair ? pair.value : start;
  }
  return offset;
}

function syntaxMessage({ code, message }: YAMLError): string {
  if (code === 'MULTIPLE_DOCS') return 'a cluster file holds one YAML document; remove this "---"';
  if (code === 'DUPLICATE_KEY') return 'this key appears twice';
  if (code === 'TAB_AS_INDENT') return 'YAML is indented with spaces, not tabs';
  return `not valid YAML: ${message}`;
}

/** A misspelt key also shows as a missing one, so unknown keys are reported first. */
function problemOf(issues: readonly core.$ZodIssue[]): Problem {
  const unknown = issues.find((issue) => issue.code === 'unrecognized_keys');
  if (unknown) return { at: [...unknown.path, unknown.keys[0]!], message: unknown.message };
  const { path, message, input } = issues[0]!;
  const key = path.findLast((step) => typeof step === 'string');
  if (key === undefined) return { at: path, message: `this is not a cluster file: ${message}` };
  return { at: path, message: input === undefined ? `"${key}" is missing or empty` : `${key}: ${message}` };
}

/** `label` is what messages call the file. */
export function parseClusterFile(text: string, label: string): Parsed {
  const lines = new LineCounter();
  const document = parseDocument(text, {
    schema: 'failsafe',
    merge: true,
    lineCounter: lines,
    prettyErrors: false,
    logLevel: 'error',
  });
  const place = (offset: number): string => `${label}:${Math.max(1, lines.linePos(offset).line)}`;
  const refusal = ({ at, message }: Problem): UserError =>
    new UserError(`${place(offsetOf(document, at))}: ${message}`, 2);

  const [syntax] = document.errors;
  const fence = syntax ? text.search(/^```/m) : -1;
  if (fence >= 0) throw new UserError(`${place(fence)}: remove this line, which belongs to Markdown, not YAML`, 2);
  const falseSpace = syntax ? text.search(/(?<=^ *|[:-])[\u00a0\u3000]/m) : -1;
  if (falseSpace >= 0) throw new UserError(`${place(falseSpace)}: replace the no-break space with a plain one`, 2);
  if (syntax) throw new UserError(`${place(syntax.pos[0])}: ${syntaxMessage(syntax)}`, 2);
  if (document.contents === null) throw refusal({ at: [], message: 'the file is empty; "meridianfs init" writes one' });

  let data: unknown;
  try {
    // A key with no value counts as absent.
    data = document.toJS({ reviver: (key, value) => ((value ?? '') === '' && key !== '' ? undefined : value) });
  } catch (error) {
    throw refusal({ at: [], message: `not valid YAML: ${messageOf(error)}` });
  }
  const format = Number((data as { format?: unknown } | undefined)?.format);
  if (format > FORMAT) {
    const message = `the file has format ${format}, and this version reads format ${FORMAT}; upgrade meridianfs`;
    throw refusal({ at: ['format'], message });
  }

  const result = schema.safeParse(data, { reportInput: true });
  if (!result.success) throw refusal(problemOf(result.error.issues));
  for (const problem of problemsOf(result.data)) throw refusal(problem);
  const warnings = [...warningsOf(result.data)].map(
    ({ at, message }) => `${place(offsetOf(document, at))}: warning: ${message}`,
  );
  return { description: result.data, warnings };
}
