// Request and answer over a connection, for calls that need no order among themselves.
import { Envelope } from '../proto/generated/rpc.js';
import { NO_BYTES, type Codec } from '../proto/wire.js';
import type { Timer } from './clock.js';
import { deferred, type Deferred } from './deferred.js';
import { messageOf } from './errors.js';
import type { Caller, Connection, Listener, Role } from './network.js';
import type { Runtime } from './runtime.js';

/** Requests beyond this many at once on one connection are refused. */
const MAX_REQUESTS_IN_PROGRESS = 4096;

export interface Service<Request, Answer> {
  readonly name: string;
  readonly roles: readonly Role[];
  readonly request: Codec<Request>;
  readonly answer: Codec<Answer>;
  /** Its messages are large. */
  readonly bulk?: boolean;
}

/** The handler threw. Any other rejection leaves it unknown whether the request ran. */
export class RemoteError extends Error {
  override readonly name = 'RemoteError';
}

export function serve<Request, Answer>(
  runtime: Runtime,
  service: Service<Request, Answer>,
  handle: (request: Request, caller: Caller) => Answer | Promise<Answer>,
): Listener {
  return runtime.network.listen(service.name, service.roles, (connection, caller) => {
    let inProgress = 0;
    const respond = async (id: number, request: Request): Promise<void> => {
      try {
        if (++inProgress > MAX_REQUESTS_IN_PROGRESS) throw new Error('too many requests at once');
        connection.send(Envelope.encode({ id, body: service.answer.encode(await handle(request, caller)) }));
      } catch (error) {
        runtime.log.debug({ service: service.name, caller: caller.name, err: error }, 'a request failed');
        connection.send(Envelope.encode({ id, body: NO_BYTES, failure: messageOf(error) }));
      } finally {
        inProgress--;
      }
    };
    return {
      message(bytes) {
        const { id, body } = Envelope.decode(bytes);
        void respond(id, service.request.decode(body));
      },
      closed() {},
    };
  });
}

interface Link<Answer> {
  readonly connection: Connection;
  readonly calls: Map<number, { answer: Deferred<Answer>; timer: Timer }>;
  heard: number;
}

/** Calls one service on any node, connecting when needed. It never retries. */
export class RpcClient<Request, Answer> {
  private readonly links = new Map<string, Link<Answer>>();
  private lastId = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly service: Service<Request, Answer>,
  ) {}

  call(node: string, request: Request, timeoutMs: number): Promise<Answer> {
    const link = this.links.get(node) ?? this.connect(node);
    const id = ++this.lastId;
    const answer = deferred<Answer>();
    const heardBefore = link.heard;
    const timer = this.runtime.clock.after(timeoutMs, () => {
      link.calls.delete(id);
      answer.reject(new Error(`${node} did not answer within ${timeoutMs} ms`));
      // The link may be dead without knowing it.
      if (link.heard === heardBefore && link.calls.size === 0) this.drop(node, link, new Error('the link is silent'));
    });
    link.calls.set(id, { answer, timer });
    link.connection.send(Envelope.encode({ id, body: this.service.request.encode(request) }));
    return answer.promise;
  }

  close(): void {
    for (const [node, link] of this.links) this.drop(node, link, new Error('the client was closed'));
  }

  private connect(node: string): Link<Answer> {
    const connection = this.runtime.network.connect(
      node,
      this.service.name,
      {
        message: (bytes) => {
          const { id, body, failure } = Envelope.decode(bytes);
          link.heard++;
          const call = link.calls.get(id);
          if (!call) return;
          if (failure === undefined) call.answer.resolve(this.service.answer.decode(body));
          else call.answer.reject(new RemoteError(failure));
          link.calls.delete(id);
          call.timer.cancel();
        },
        closed: (reason) => this.drop(node, link, reason),
      },
      { bulk: this.service.bulk },
    );
    const link: Link<Answer> = { connection, calls: new Map(), heard: 0 };
    this.links.set(node, link);
    return link;
  }

  private drop(node: string, link: Link<Answer>, reason: Error): void {
    if (this.links.get(node) === link) this.links.delete(node);
    link.connection.close();
    for (const { answer, timer } of link.calls.values()) {
      timer.cancel();
      answer.reject(reason);
    }
    link.calls.clear();
  }
}
