"""What a call raises when Redis has not done what was asked."""


class CounterError(Exception):
    """The base of `NotCounted` and `OutcomeUnknown`."""


class NotCounted(CounterError):
    """The call changed nothing, so it is safe to make again.

    `code` is the first word of Redis's refusal, such as `NOROW`. It is `UNAVAILABLE` if Redis
    could not be reached in time, and `DOWN` if it was known to be down and was not tried.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.code = message.partition(" ")[0]


class OutcomeUnknown(CounterError):
    """The write was sent but not answered. It was counted once, or not at all.

    To find out, make the same call with `token=error.token` within two minutes.
    """

    def __init__(self, message: str, token: str | None = None) -> None:
        super().__init__(message)
        self.token = token
