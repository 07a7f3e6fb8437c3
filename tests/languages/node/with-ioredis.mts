// An application in strict TypeScript and ESM. It prints the value after one like.
import { Redis } from "ioredis";
import { Counters } from "redis-counter";

const redis = new Redis(process.argv[2]);
const likes: number | null = await new Counters(redis, { timeout: 30_000 }).incr("posts", 1, "likes");
console.log(likes);
redis.disconnect();
