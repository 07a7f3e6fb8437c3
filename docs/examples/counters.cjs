// Safe counters for ioredis and node-redis, on one node or a cluster. See clients.md in the manual.
const { randomUUID } = require("node:crypto");
const { setTimeout: sleep } = require("node:timers/promises");

const RETRY_MS = 5000; // Must stay well below counter.token-window-ms.
const PAGE_MS = 250;
// An error from Redis starts with a code. Any but these would only come again.
const FINAL = /^(?!COLD|TRYAGAIN|CLUSTERDOWN|MASTERDOWN|LOADING|READONLY|MOVED|ASK)[A-Z]+ /;

/** @typedef {number | bigint | string} Part */
/** @typedef {Part | Part[]} Id An array is an id of several columns. */

class Counters {
  #client;
  #prefix;

  /** @param {any} client @param {string} [prefix] */
  constructor(client, prefix = "") {
    this.#client = client;
    this.#prefix = prefix;
  }

  /** @param {string} model @param {Id} id @param {string} column @returns {string} */
  key(model, id, column) {
    const parts = [id].flat();
    if (parts.some((part) => part == null)) throw new TypeError(`${id} is no id`);
    const escape = (part) => String(part).replace(/[\\,]/g, "\\$&");
    return `${this.#prefix}{${model}:${parts.length === 1 ? parts[0] : parts.map(escape)}}:${column}`;
  }

  /**
   * Counts once. Gives the new value, or null if it is counted but not loaded yet.
   * @param {string} model @param {Id} id @param {string} column @param {number} [by]
   * @param {{token?: string}} [options] @returns {Promise<number | null>}
   */
  async incr(model, id, column, by = 1, { token } = {}) {
    return this.#count(this.key(model, id, column), by, token, []);
  }

  /**
   * Counts once and gives true, or gives false if that would cross min or max.
   * @param {string} model @param {Id} id @param {string} column @param {number} by
   * @param {{min?: number, max?: number, token?: string}} options @returns {Promise<boolean>}
   */
  async incrWithin(model, id, column, by, { min, max, token }) {
    const bounds = [...(min == null ? [] : ["MIN", min]), ...(max == null ? [] : ["MAX", max])];
    try {
      await this.#count(this.key(model, id, column), by, token, bounds);
      return true;
    } catch (error) {
      if (error.message.startsWith("BOUND ")) return false;
      throw error;
    }
  }

  /**
   * The values, in order. Null stands for no row, or for one that did not load in time.
   * @param {string} model @param {Id[]} ids @param {string} column
   * @returns {Promise<(number | null)[]>}
   */
  async page(model, ids, column) {
    const giveUp = performance.now() + PAGE_MS;
    return Promise.all(ids.map((id) => this.#read(this.key(model, id, column), giveUp)));
  }

  async #read(key, giveUp) {
    const [value] = await this.#send("COUNTER.PEEK", key);
    // PEEK has asked for the load. INFO tells a counter that is still cold from a missing row.
    for (let pause = 1; value === null && performance.now() < giveUp; pause = Math.min(pause * 2, 25)) {
      await sleep(pause);
      const info = await this.#send("COUNTER.INFO", key);
      const field = (name) => (Array.isArray(info) ? info[info.indexOf(name) + 1] : info[name]);
      if (field("state") !== "cold") return field("value");
    }
    return value;
  }

  async #count(key, by, token, bounds) {
    // Every attempt has the same token, be it ours or one that the library makes by itself.
    const rest = [by, "ID", token ?? randomUUID(), ...bounds];
    const giveUp = performance.now() + RETRY_MS;
    for (let pause = 2; ; pause = Math.min(pause * 2, 500)) {
      try {
        return await this.#send("COUNTER.INCR", key, ...rest);
      } catch (error) {
        if (FINAL.test(error.message) || performance.now() + pause > giveUp) throw error;
      }
      await sleep(pause);
    }
  }

  // Both libraries would queue a command through a long outage, and send it after its token expired.
  #send(name, key, ...rest) {
    const abort = new AbortController();
    return new Promise((resolve, reject) => {
      const reply = this.#dispatch(name, key, [key, ...rest.map(String)], abort.signal);
      const timer = setTimeout(() => {
        reject(new Error("Redis did not answer in time"));
        abort.abort();
      }, RETRY_MS);
      reply.then(resolve, reject).finally(() => clearTimeout(timer));
    });
  }

  #dispatch(name, key, args, signal) {
    const client = this.#client;
    if (client.call) {
      const command = new (require("ioredis").Command)(name, args, { replyEncoding: "utf8" });
      command.keys = [key]; // Or ioredis sends it to a random node of a cluster.
      signal.onabort = () => (command.args = []); // It stays queued, but now counts nothing.
      return client.sendCommand(command);
    }
    // node-redis: a cluster, Sentinel or one server.
    const route = client.nodeClient ? [key, false] : client.getMasterNode ? [false] : [];
    return client.sendCommand(...route, [name, ...args], { signal, abortSignal: signal });
  }
}

module.exports = { Counters };
