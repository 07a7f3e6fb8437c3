// Sending through node-redis. It is not imported, so that a bundle needs only the library in use.

import slotOf from "cluster-key-slot";

import { Transport, outcomeOf, timeout } from "./transport.js";
import type { Command, Outcome } from "./transport.js";

/** The parts of its client, cluster and Sentinel client that are used here. */
export interface NodeRedis {
  sendCommand(...args: unknown[]): Promise<unknown>;
  isReady?: boolean;
  slots?: { master: { address: string; client?: { isReady?: boolean } } }[];
  nodeClient?: unknown;
  getMasterNode?: unknown;
  withTypeMapping?: unknown;
  _execute(isReadonly: boolean, send: (primary: NodeRedis) => Promise<unknown>): Promise<unknown>;
}

/** The errors of a command that never left the client. */
const UNSENT = /^The (command was aborted|client is closed|client is offline)/;
const REMAP_MS = 250;

export class NodeRedisTransport extends Transport {
  private remappedAt = -Infinity;

  constructor(private readonly client: NodeRedis) {
    super();
  }

  nodeOf(key: string): string {
    return this.client.nodeClient ? (this.client.slots?.[slotOf(key)]?.master.address ?? "") : "";
  }

  async send(command: Command, ms: number): Promise<Outcome> {
    // A failed attempt to reconnect rejects what is queued, with no sign that it was never sent.
    if (this.isReconnecting(command[1])) {
      if (this.client.nodeClient) this.remap(command[1]);
      return outcomeOf("the client is not connected", false);
    }
    return this.client.withTypeMapping ? this.sendAbortably(command, ms) : this.sendWatched(command, ms);
  }

  /** From version 5 on. node-redis queues a command through any outage, unless it is aborted. */
  private async sendAbortably(command: Command, ms: number): Promise<Outcome> {
    const { client } = this;
    const abort = new AbortController();
    const options = { abortSignal: abort.signal, typeMapping: {} };
    let wasSent = false;
    const sendTo = async (target: NodeRedis, ...route: unknown[]): Promise<unknown> => {
      // The Sentinel client would send it again after an error.
      if (wasSent || abort.signal.aborted) throw new Error("the connection was lost");
      wasSent = true;
      return target.sendCommand(...route, command, options).catch((error: unknown) => {
        wasSent = !(error instanceof Error && UNSENT.test(error.message));
        throw error;
      });
    };
    // The first error is the one to report, and the Sentinel client keeps it to itself.
    const reply = new Promise((resolve, reject) => {
      const viaSentinel = (primary: NodeRedis): Promise<unknown> => {
        const sending = sendTo(primary);
        sending.catch(reject);
        return sending;
      };
      const sending = client.getMasterNode ? client._execute(false, viaSentinel) : sendTo(client, ...this.route(command));
      sending.then(resolve, reject);
    });
    return this.settle(command, reply, ms, () => abort.abort(), () => wasSent);
  }

  /**
   * Version 4 reports an abort although it has sent the command. But it reads the words only when it
   * writes them, so they tell when that is, and can become harmless.
   */
  private sendWatched(command: Command, ms: number): Promise<Outcome> {
    let wasSent = false;
    let isOver = false;
    const name = (): string => {
      wasSent ||= !isOver;
      return isOver ? "PING" : command[0];
    };
    const words = Object.defineProperty([...command], 0, { get: name });
    const reply = (async () => this.client.sendCommand(...this.route(command), words))();
    return this.settle(command, reply, ms, () => (isOver = true), () => wasSent);
  }

  /** Waits for the reply. `stop` keeps the command from being sent afterwards. */
  private settle(
    command: Command,
    reply: Promise<unknown>,
    ms: number,
    stop: () => void,
    wasSent: () => boolean,
  ): Promise<Outcome> {
    return new Promise((resolve) => {
      let isLate = false;
      const remap = this.client.nodeClient ? setInterval(() => this.remap(command[1]), REMAP_MS) : undefined;
      const timer = setTimeout(() => {
        isLate = true;
        stop();
        // If it was still queued, its rejection comes first.
        setImmediate(() => finish(timeout(wasSent())));
      }, ms);
      const finish = (outcome: Outcome): void => {
        clearTimeout(timer);
        clearInterval(remap);
        resolve(outcome);
      };
      reply.then(
        (value) => finish({ kind: "reply", value }),
        (error: unknown) => {
          stop();
          finish(isLate ? timeout(wasSent()) : outcomeOf(error, wasSent()));
        },
      );
    });
  }

  /** The arguments that a cluster client takes before the command. */
  private route(command: Command): unknown[] {
    return this.client.nodeClient ? [command[1], false] : [];
  }

  private isReconnecting(key: string): boolean {
    const { client } = this;
    const node = client.nodeClient ? client.slots?.[slotOf(key)]?.master.client : client;
    return !client.getMasterNode && node?.isReady === false;
  }

  /** A cluster client learns of a failover from MOVED, so this asks any node for the key. */
  private remap(key: string): void {
    if (performance.now() - this.remappedAt < REMAP_MS) return;
    this.remappedAt = performance.now();
    const options = { abortSignal: AbortSignal.timeout(REMAP_MS) };
    this.client.sendCommand(crypto.randomUUID(), false, ["COUNTER.PEEK", key], options).catch(() => {});
  }
}
