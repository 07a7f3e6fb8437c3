// Counters in Redis that reach MySQL or PostgreSQL exactly once.

export { Counters } from "./counters.js";
export type { Bounds, Client, Options, Retry } from "./counters.js";
export { CounterError, NotCounted, OutcomeUnknown } from "./errors.js";
export { FakeCounters } from "./fake.js";
export type { Id } from "./keys.js";
