// The client.

import { Calls, numberIn } from "./calls.js";
import { NotCounted } from "./errors.js";
import { IoredisTransport } from "./ioredis.js";
import type { Ioredis } from "./ioredis.js";
import { checkedPrefix, checkedToken, integer, keyOf } from "./keys.js";
import type { Id } from "./keys.js";
import { NodeRedisTransport } from "./node-redis.js";
import type { NodeRedis } from "./node-redis.js";
import { Transport } from "./transport.js";
import type { Command } from "./transport.js";

/** A client of ioredis or node-redis, for one server, a cluster or Sentinel. */
export interface Client {
  sendCommand: (...args: never[]) => unknown;
}

export interface Options {
  /** What every key starts with. The syncer must have the same `prefix`. */
  prefix?: string;
  /** Every call settles within so many milliseconds: 2,000 by default, and at most 60,000. */
  timeout?: number;
}

export interface Retry {
  /** Your own token, to repeat a call whose outcome was unknown. */
  token?: string;
}

export interface Bounds extends Retry {
  min?: number;
  max?: number;
}

function transportFor(client: Client): Transport {
  if (client instanceof Transport) return client;
  const found: Record<string, unknown> = Object(client);
  // A pipeline or a MULTI would send nothing. Of ioredis's objects, only a client has a status.
  if (typeof found.sendCommand === "function") {
    if (found.call && found.status) return new IoredisTransport(client as Ioredis);
    const isLegacy = Object(found.options).legacyMode;
    if (typeof found.isOpen === "boolean" && !isLegacy) return new NodeRedisTransport(client as NodeRedis);
  }
  throw new TypeError(
    "Counters needs a client of ioredis or node-redis: no promise of one, pipeline or legacy client",
  );
}

export class Counters {
  private readonly calls: Calls;
  private readonly prefix: string;

  constructor(client: Client, options: Options = {}) {
    if (typeof options !== "object") throw new TypeError("give a prefix as { prefix }");
    const { prefix = "", timeout = 2000 } = options;
    // Retries must end well within counter.token-window-ms.
    if (!(timeout >= 1 && timeout <= 60_000)) {
      throw new RangeError("timeout must be from 1 to 60,000 milliseconds");
    }
    this.calls = new Calls(transportFor(client), timeout);
    this.prefix = checkedPrefix(prefix);
  }

  /** The counter's key, for sending other commands yourself. */
  key(model: string, id: Id, column: string): string {
    return keyOf(this.prefix, model, id, column);
  }

  /** Counts once. Gives the new value, or null if it is counted but not loaded yet. */
  async incr(model: string, id: Id, column: string, by = 1, { token }: Retry = {}): Promise<number | null> {
    return this.write(["COUNTER.INCR", this.key(model, id, column), integer(by)], token);
  }

  /** Counts once and gives true, or gives false if that would cross `min` or `max`. */
  async incrWithin(model: string, id: Id, column: string, by: number, bounds: Bounds): Promise<boolean> {
    const command: Command = ["COUNTER.INCR", this.key(model, id, column), integer(by)];
    if (bounds.min != null) command.push("MIN", integer(bounds.min));
    if (bounds.max != null) command.push("MAX", integer(bounds.max));
    try {
      await this.write(command, bounds.token);
      return true;
    } catch (error) {
      if (error instanceof NotCounted && error.code === "BOUND") return false;
      throw error;
    }
  }

  /** Counts without a token, as suits views. It is not sent again if its reply is lost. */
  async count(model: string, id: Id, column: string, by = 1): Promise<void> {
    await this.calls.request(["COUNTER.INCR", this.key(model, id, column), integer(by)]);
  }

  /** Sets the counter, and gives the value that it had. */
  async set(model: string, id: Id, column: string, value: number, { token }: Retry = {}): Promise<number> {
    const previous = await this.write(["COUNTER.SET", this.key(model, id, column), integer(value)], token);
    if (previous === null) throw new NotCounted("ERR the token was used for an increment");
    return previous;
  }

  /** The value. Null stands for no row, or for one that did not load in time. */
  async get(model: string, id: Id, column: string): Promise<number | null> {
    const [start, key] = [performance.now(), this.key(model, id, column)];
    const [value] = (await this.calls.request(["COUNTER.PEEK", key])) as unknown[];
    return numberIn(value) ?? this.calls.awaitLoad(key, start);
  }

  /** `get` for many rows, in order. It also gives null where Redis is down. */
  async page(model: string, ids: readonly Id[], column: string): Promise<(number | null)[]> {
    const keys = ids.map((id) => this.key(model, id, column));
    return Promise.all(keys.map((key) => this.calls.value(key)));
  }

  private async write(command: Command, given?: string): Promise<number | null> {
    const token = checkedToken(given);
    return numberIn(await this.calls.request([...command, "ID", token], token));
  }
}
