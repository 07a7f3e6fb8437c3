// An application in strict TypeScript and CommonJS. It prints the value after one like.
import { createClient } from "redis";
import { Counters } from "redis-counter";

async function main(): Promise<void> {
  const redis = await createClient({ url: process.argv[2] }).connect();
  const likes: number | null = await new Counters(redis, { timeout: 30_000 }).incr("posts", 1, "likes");
  console.log(likes);
  redis.destroy();
}

void main();
