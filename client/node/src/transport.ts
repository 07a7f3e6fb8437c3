// What `Counters` needs of a Redis library.

/** A name, a key, and further arguments. */
export type Command = [string, string, ...string[]];

/** What came of sending one command. */
export type Outcome =
  | { kind: "reply"; value: unknown }
  | { kind: "refusal"; text: string; code: string }
  // `timedOut` means that we gave up waiting, so that Redis may yet run the command.
  | { kind: "loss"; text: string; wasSent: boolean; timedOut: boolean };

export abstract class Transport {
  /** Names the node of a key, without any IO. */
  abstract nodeOf(key: string): string;

  /** Sends the command at most once, and never after `ms`. It settles by then, and never rejects. */
  abstract send(command: Command, ms: number): Promise<Outcome>;
}

export function refusal(text: string): Outcome {
  return { kind: "refusal", text, code: text.split(" ", 1)[0] };
}

export function timeout(wasSent: boolean): Outcome {
  return { kind: "loss", text: "Redis did not answer in time", wasSent, timedOut: true };
}

export function outcomeOf(error: unknown, wasSent: boolean): Outcome {
  const text = error instanceof Error ? error.message : String(error);
  // An error reply starts with its code. An error of the system may too, but it has a `syscall`.
  if (/^[A-Z]{3,} /.test(text) && !("syscall" in Object(error))) return refusal(text);
  return { kind: "loss", text, wasSent, timedOut: /time(d )?out/i.test(text) };
}
