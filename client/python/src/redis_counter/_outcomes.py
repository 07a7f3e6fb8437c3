"""What can come of sending one command, besides its reply."""

from dataclasses import dataclass

Command = tuple[str, ...]
"""A name, a key, and further arguments."""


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
