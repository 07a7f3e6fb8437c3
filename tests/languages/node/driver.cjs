// Runs the calls that tests/src/harness/driver.rs sends, with the library's default settings.
const readline = require("node:readline");
const { Counters, FakeCounters, NotCounted, OutcomeUnknown } = require("redis-counter");

const [library, topology, port, prefix] = process.argv.slice(2);
const login = { username: "app", password: "app-password" };
const socket = { host: "127.0.0.1", port: Number(port) };
const lib = require(library);

const ways = {
  ioredis: {
    one: () => new lib({ ...socket, ...login }),
    cluster: () => new lib.Cluster([socket], { redisOptions: login }),
    sentinel: () => new lib({ sentinels: [socket], name: "main", ...login }),
  },
  redis: {
    one: () => lib.createClient({ socket, ...login }),
    cluster: () => lib.createCluster({ rootNodes: [{ socket }], defaults: login }),
    sentinel: () => lib.createSentinel({ name: "main", sentinelRootNodes: [socket], nodeClientOptions: login }),
  },
};

async function main() {
  const client = ways[library][topology]?.().on("error", () => {});
  if (library === "redis") await client?.connect();
  let counters = new FakeCounters({ prefix });
  const own = {
    limit: (seconds) => void (counters = new Counters(client, { prefix, timeout: seconds * 1000 })),
    wrongClient: (which) => void new Counters([Promise.resolve(client), client.multi()][which]),
  };
  const attempt = async ([name, args, options]) => {
    const method = name.replace(/_(.)/, (_, letter) => letter.toUpperCase());
    try {
      return (await (own[method] ? own : counters)[method](...args, options)) ?? null;
    } catch (error) {
      if (error instanceof NotCounted) return `not counted: ${error.code}: ${error.message}`;
      if (error instanceof OutcomeUnknown) return `unknown: ${error.token ?? ""}`;
      if (error instanceof TypeError || error instanceof RangeError) return `invalid: ${error.message}`;
      throw error;
    }
  };
  for await (const line of readline.createInterface({ input: process.stdin })) {
    console.log(JSON.stringify(await Promise.all(JSON.parse(line).map(attempt))));
  }
  process.exit();
}

main();
