"""A command, and what can come of sending it besides its reply."""

from dataclasses import dataclass

Command = tuple[str, ...]
"""A name, a key, and further arguments."""


def is_write(command: Command) -> bool:
    """Whether the command changes a counter, so that sending it twice could count twice."""
    return command[0] in ("COUNTER.INCR", "COUNTER.SET")


@dataclass(frozen=True)
class Refusal:
    """An error reply. Its text starts with its code."""

    text: str

    @property
    def code(self) -> str:
        return self.text.partition(" ")[0]


@dataclass(frozen=True)
class Loss:
    """No reply came."""

    text: str
    # Whether Redis may have got the command.
    was_sent: bool
    # Whether we gave up waiting, so that Redis may yet run the command.
    timed_out: bool
