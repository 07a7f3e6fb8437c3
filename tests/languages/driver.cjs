// Runs the calls that tests/tests/it/languages.rs sends, with the library's default settings.
// The calls of one line run concurrently.
const readline = require("node:readline");
const { Counters } = require("../../docs/examples/counters.cjs");

const [library, topology, port, prefix] = process.argv.slice(2);
const login = { username: "app", password: "app-password" };
const socket = { host: "127.0.0.1", port: Number(port) };

async function connect() {
  const lib = require(library);
  if (library === "ioredis") {
    const client = topology === "cluster"
      ? new lib.Cluster([socket], { redisOptions: login })
      : new lib({ ...socket, ...login });
    return client.on("error", () => {});
  }
  const client = topology === "cluster"
    ? lib.createCluster({ rootNodes: [{ socket }], defaults: login })
    : lib.createClient({ socket, ...login });
  await client.on("error", () => {}).connect();
  return client;
}

async function main() {
  const counters = new Counters(await connect(), prefix);
  const attempt = async ([method, args, options]) => {
    try {
      return await counters[method.replace("_w", "W")](...args, options);
    } catch (error) {
      return `error: ${error.message}`;
    }
  };
  for await (const line of readline.createInterface({ input: process.stdin })) {
    console.log(JSON.stringify(await Promise.all(JSON.parse(line).map(attempt))));
  }
  process.exit();
}

main();
