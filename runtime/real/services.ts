import { RefusedError, type Caller, type Connection, type Listener, type Receiver, type Role } from '../network.js';
import type { Link } from './link.js';

type Accept = (connection: Connection, caller: Caller) => Receiver;

interface Service {
  readonly roles: readonly Role[];
  readonly accept: Accept;
  readonly links: Set<Link>;
}

/** What a process listens for, and who may use it. */
export class Services {
  private readonly services = new Map<string, Service>();

  constructor(private readonly fatal: (error: unknown) => void) {}

  listen(name: string, roles: readonly Role[], accept: Accept): Listener {
    if (this.services.has(name)) throw new Error(`the service ${name} already has a listener`);
    const service: Service = { roles, accept, links: new Set() };
    this.services.set(name, service);
    return {
      close: () => {
        if (this.services.get(name) === service) this.services.delete(name);
        for (const link of service.links) link.close();
      },
    };
  }

  /** Returns the function that hands a link to the service. Throws if the caller cannot have it. */
  admit(name: string, caller: Caller): (link: Link) => void {
    const service = this.services.get(name);
    // Not a refusal: the node may be starting.
    if (!service) throw new Error(`it does not serve ${name}`);
    if (!service.roles.includes(caller.role)) throw new RefusedError(`the role ${caller.role} may not use ${name}`);
    return (link) => {
      service.links.add(link);
      void link.ended.then(() => service.links.delete(link));
      try {
        link.start(service.accept(link, caller));
      } catch (error) {
        link.close();
        this.fatal(error);
      }
    };
  }
}
