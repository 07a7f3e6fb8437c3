// `import` gets the very classes that `require` gets, so that `instanceof` holds across both.

export { CounterError, Counters, FakeCounters, NotCounted, OutcomeUnknown } from "./index.js";
export type { Bounds, Client, Id, Options, Retry } from "./index.js";
