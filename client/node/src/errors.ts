// What a call rejects with when Redis has not done what was asked.

/** The base of `NotCounted` and `OutcomeUnknown`. */
export class CounterError extends Error {}

/** The call changed nothing, so it is safe to make again. */
export class NotCounted extends CounterError {
  override readonly name = "NotCounted";
  /**
   * The first word of Redis's refusal, such as `NOROW`. It is `UNAVAILABLE` if Redis could not be
   * reached in time, and `DOWN` if it was known to be down and was not tried.
   */
  readonly code: string = this.message.split(" ", 1)[0];
}

/** The write was sent but not answered. It was counted once, or not at all. */
export class OutcomeUnknown extends CounterError {
  override readonly name = "OutcomeUnknown";

  /** @param token To find out, make the same call with this token within two minutes. */
  constructor(
    message: string,
    readonly token?: string,
  ) {
    super(message);
  }
}
