// Counting with ioredis. Run: node likes.cjs redis://127.0.0.1:7379
const { randomUUID } = require("node:crypto");
const Redis = require("ioredis");

const client = new Redis(process.argv[2], {
  // ioredis would resend a command whose reply was lost, which would count it twice.
  autoResendUnfulfilledCommands: false,
  // Fails such a command when its connection drops. It would otherwise never settle.
  maxRetriesPerRequest: 0,
  commandTimeout: 2000,
});

/** Counts at most once. @param {number} problem @returns {Promise<void>} */
async function view(problem) {
  try {
    await client.call("COUNTER.INCR", `{problems:${problem}}:view_count`);
  } catch (error) {
    if (error instanceof Redis.ReplyError) throw error;
    console.log("view: outcome unknown, not resent");
  }
}

/** Counts exactly once: with a token, resending is safe. @param {number} problem @returns {Promise<number | null>} */
async function like(problem) {
  const [key, token] = [`{problems:${problem}}:like_count`, randomUUID()];
  for (let attempt = 0; attempt < 5; attempt++) {
    try {
      // Null means counted, but the column is not loaded yet.
      return (await client.call("COUNTER.INCR", key, 1, "ID", token)) ?? (await client.call("COUNTER.GET", key));
    } catch (error) {
      if (error instanceof Redis.ReplyError) throw error;
    }
  }
  throw new Error("the outcome of the like is unknown");
}

view(1001)
  .then(() => like(1001))
  .then((likes) => console.log(`likes: ${likes}`))
  .finally(() => client.disconnect());
