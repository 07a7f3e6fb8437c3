// Counters in memory, for an application's unit tests.

import { Counters } from "./counters.js";
import type { Client, Options } from "./counters.js";
import type { Id } from "./keys.js";
import { Transport, refusal } from "./transport.js";
import type { Command, Outcome } from "./transport.js";

const rowOf = (key: string): string => key.slice(0, key.lastIndexOf(":"));

/** Answers commands as the module and a syncer would, if every column were 0. */
class Memory extends Transport {
  isDown = false;
  readonly deletedRows = new Set<string>();
  private readonly values = new Map<string, number>();
  /** The first reply to each key and token. */
  private readonly tokens = new Map<string, number>();

  nodeOf(): string {
    return "";
  }

  async send([name, key, amount, ...rest]: Command): Promise<Outcome> {
    const reply = (value: unknown): Outcome => ({ kind: "reply", value });
    const hasRow = !this.deletedRows.has(rowOf(key));
    const value = this.values.get(key) ?? 0;
    if (this.isDown) return refusal("DOWN the fake is down");
    if (name === "COUNTER.PEEK") return reply([hasRow ? value : null]);
    if (name === "COUNTER.INFO") return reply({ state: "missing", value: null });

    const isSet = name === "COUNTER.SET";
    const options = new Map(rest.flatMap((word, at) => (at % 2 ? [] : [[word, rest[at + 1]] as const])));
    if (!hasRow) return isSet || options.size > 1 ? refusal("NOROW there is no such row") : reply(null);
    const token = JSON.stringify([key, options.get("ID")]);
    if (this.tokens.has(token)) return reply(isSet ? this.tokens.get(token) : value);
    const next = Number(amount) + (isSet ? 0 : value);
    const bound = (word: string): number => Number(options.get(word) ?? next);
    if (next < Math.min(value, bound("MIN")) || next > Math.max(value, bound("MAX"))) {
      return refusal(`BOUND the value ${value} would cross its bound`);
    }
    this.values.set(key, next);
    if (options.has("ID")) this.tokens.set(token, value);
    return reply(isSet ? value : next);
  }
}

/** `Counters` with no server. Every row exists, and every counter starts at 0. */
export class FakeCounters extends Counters {
  private readonly memory: Memory;

  constructor(options: Options = {}) {
    const memory = new Memory();
    super(memory as unknown as Client, options);
    this.memory = memory;
  }

  /** From now on there is no such row. */
  deleteRow(model: string, id: Id): void {
    this.memory.deletedRows.add(rowOf(this.key(model, id, "any")));
  }

  /** Makes calls fail as they do while Redis is known to be down. */
  setDown(isDown = true): void {
    this.memory.isDown = isDown;
  }
}
