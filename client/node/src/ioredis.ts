// Sending through ioredis. It is not imported, so that a bundle needs only the library in use.

import slotOf from "cluster-key-slot";

import { Transport, outcomeOf, timeout } from "./transport.js";
import type { Command, Outcome } from "./transport.js";

/** The parts of ioredis's `Command` that are used here. */
interface Queued {
  keys: string[];
  promise: Promise<unknown>;
  reject(error: Error): void;
  toWritable(socket: unknown): unknown;
}

/** The parts of its `Redis` and `Cluster` that are used here. */
export interface Ioredis {
  isCluster: boolean;
  slots?: string[][];
  commandQueue?: { length: number };
  call(name: string, args: string[]): unknown;
  sendCommand(command: Queued): unknown;
  disconnect(reconnect: boolean): void;
}

/** `call` hands a new `Command` to `this.sendCommand`, so with this as `this` it just returns one. */
const FACTORY = { options: {}, sendCommand: (command: Queued): Queued => command };
const PING = "*1\r\n$4\r\nPING\r\n";

export class IoredisTransport extends Transport {
  constructor(private readonly client: Ioredis) {
    super();
  }

  nodeOf(key: string): string {
    return this.client.slots?.[slotOf(key)]?.[0] ?? "";
  }

  async send([name, ...args]: Command, ms: number): Promise<Outcome> {
    const command = this.client.call.call(FACTORY, name, args) as Queued;
    // Without this, a cluster client sends it to a random node.
    command.keys = [args[0]];
    let isOut = false;
    let isOver = false;
    const outcome = await new Promise<Outcome>((resolve) => {
      const timer = setTimeout(() => finish(timeout(isOut)), ms);
      const finish = (outcome: Outcome): void => {
        isOver = true;
        clearTimeout(timer);
        resolve(outcome);
      };
      // ioredis writes a command again after a lost connection, and queues one through any outage.
      const encode = command.toWritable.bind(command);
      command.toWritable = (socket) => {
        if (isOut) finish(outcomeOf("the connection was lost", true));
        if (isOver) return PING;
        isOut = true;
        return encode(socket);
      };
      command.promise.then(
        (value) => finish({ kind: "reply", value }),
        (error) => finish(outcomeOf(error, isOut)),
      );
      this.client.sendCommand(command);
      // A cluster client sends it on after MOVED and the like, which is safe.
      const reject = command.reject.bind(command);
      command.reject = (error) => {
        if (error.name === "ReplyError") isOut = false;
        reject(error);
      };
    });
    if (outcome.kind === "refusal" && ["READONLY", "NOREPLICAS"].includes(outcome.code)) {
      this.reconnect();
    }
    return outcome;
  }

  /** Looks for the new primary, unless ioredis would then resend another caller's command. */
  private reconnect(): void {
    if (this.client.commandQueue?.length === 0) this.client.disconnect(true);
  }
}
