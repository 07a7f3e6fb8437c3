// When to send a command again, and when to give up.

import { NotCounted, OutcomeUnknown } from "./errors.js";
import { Health } from "./health.js";
import type { Command, Outcome, Transport } from "./transport.js";

const LOAD_MS = 250;
/** Refusals of a node that serves nothing at present. */
const OUTAGES = ["CLUSTERDOWN", "MASTERDOWN", "LOADING", "BUSY"];
/** Refusals that are worth another try. */
const PASSING = [...OUTAGES, "COLD", "READONLY", "NOREPLICAS", "TRYAGAIN", "MOVED", "ASK"];
/** The module looks for the token before it gives these, so no earlier attempt has counted. */
const VERDICTS = ["BOUND", "NOROW", "COLD"];

const sleep = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));

const isSilence = (outcome: Outcome): boolean =>
  outcome.kind === "loss" || (outcome.kind === "refusal" && OUTAGES.includes(outcome.code));

/** ioredis gives numbers as text if it is told to. */
export const numberIn = (reply: unknown): number | null => (reply == null ? null : Number(reply));

export class Calls {
  private readonly health = new Health();

  constructor(
    private readonly transport: Transport,
    private readonly timeout: number,
  ) {}

  /** Sends one command until it is answered. A write with no token goes out at most once. */
  async request(command: Command, token?: string): Promise<unknown> {
    const [start, [name, key]] = [performance.now(), command];
    if (!(await this.admit(key))) {
      throw new NotCounted("DOWN Redis is not answering, and is tried once a second");
    }
    let inDoubt = false;
    let inFlight = false;
    for (let pause = 2; ; pause = Math.min(pause * 2, 100)) {
      const node = this.transport.nodeOf(key);
      const outcome = await this.send(command, start + this.timeout);
      if (outcome.kind === "reply") return outcome.value;
      if (outcome.kind === "refusal") {
        inDoubt = inFlight || (inDoubt && !VERDICTS.includes(outcome.code));
      } else {
        inDoubt ||= outcome.wasSent && name !== "COUNTER.PEEK";
        inFlight ||= inDoubt && outcome.timedOut;
      }
      const isFinal = outcome.kind === "loss" ? inDoubt && !token : !PASSING.includes(outcome.code);
      const isLate = performance.now() + pause > this.lastTry(start);
      if (isLate && isSilence(outcome)) this.health.noteSilence(node, start);
      if (isFinal || isLate) {
        if (inDoubt) throw new OutcomeUnknown(`the write may have been counted: ${outcome.text}`, token);
        throw new NotCounted(outcome.kind === "loss" ? `UNAVAILABLE ${outcome.text}` : outcome.text);
      }
      await sleep(pause);
    }
  }

  /** A counter's value, or null if it cannot be had. */
  async value(key: string): Promise<number | null> {
    const start = performance.now();
    const reply = (await this.admit(key)) ? await this.read(["COUNTER.PEEK", key], start) : undefined;
    return Array.isArray(reply) ? (numberIn(reply[0]) ?? this.awaitLoad(key, start)) : null;
  }

  /** PEEK has asked for the load. INFO tells a counter that is cold from a missing row. */
  async awaitLoad(key: string, start: number): Promise<number | null> {
    const giveUp = Math.min(performance.now() + LOAD_MS, this.lastTry(start));
    for (let pause = 1; performance.now() + pause < giveUp; pause = Math.min(pause * 2, 25)) {
      await sleep(pause);
      const info = await this.read(["COUNTER.INFO", key], start);
      if (info === undefined) break;
      const field = (name: string): unknown =>
        Array.isArray(info) ? info[info.indexOf(name) + 1] : Object(info)[name];
      if (field("state") !== "cold") return numberIn(field("value"));
    }
    return null;
  }

  /** The reply, if it can be had. A second try gets past a connection that had gone stale. */
  private async read(command: Command, start: number): Promise<unknown> {
    for (let tries = 0; tries < 2 && performance.now() < this.lastTry(start); tries++) {
      const node = this.transport.nodeOf(command[1]);
      const outcome = await this.send(command, start + this.timeout);
      if (outcome.kind === "reply") return outcome.value;
      if (outcome.kind === "loss") {
        if (outcome.timedOut) this.health.noteSilence(node, start);
      } else if (![...PASSING, "DOWN"].includes(outcome.code)) {
        throw new NotCounted(outcome.text);
      }
    }
    return undefined;
  }

  /** Whether the key's node is not down. Once a second, such a node is tried with a read. */
  private async admit(key: string): Promise<boolean> {
    const [start, node] = [performance.now(), this.transport.nodeOf(key)];
    if (this.health.claimProbe(node)) {
      await this.send(["COUNTER.PEEK", key], start + this.timeout / 4);
      this.health.noteSilence(node, start);
    }
    return !this.health.isDown(node);
  }

  private async send(command: Command, deadline: number): Promise<Outcome> {
    const node = this.transport.nodeOf(command[1]);
    const outcome = await this.transport.send(command, deadline - performance.now());
    if (!isSilence(outcome)) this.health.noteAnswer(node);
    return outcome;
  }

  /** A later attempt would have too little time, and so end in doubt. */
  private lastTry(start: number): number {
    return start + this.timeout * 0.8;
  }
}
