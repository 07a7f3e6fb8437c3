"""What each call sends, retries and returns. It does no IO, so threads and asyncio share it.

A call is a generator. It yields a `Send`, and is given an outcome for each command, or it yields
a number of seconds to sleep.
"""

import time
import uuid
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from ._errors import NotCounted, OutcomeUnknown
from ._health import Health
from ._keys import Id, checked_prefix, integer, key_of
from ._outcomes import Command, Loss, Refusal, is_write

# Retries must end well within counter.token-window-ms.
LONGEST_TIMEOUT = 60.0
LOAD_SECONDS = 0.25
# Refusals of a node that serves nothing at present.
OUTAGES = {"CLUSTERDOWN", "MASTERDOWN", "LOADING", "BUSY"}
# Refusals that are worth another try.
PASSING = OUTAGES | {"COLD", "READONLY", "NOREPLICAS", "TRYAGAIN", "MOVED", "ASK"}
# The module looks for the token before it gives these, so no earlier attempt has counted.
VERDICTS = {"BOUND", "NOROW", "COLD"}


@dataclass(frozen=True)
class Send:
    """Commands to send once each, and the time at which to stop waiting for them."""

    commands: list[Command]
    deadline: float


T = TypeVar("T")
Call = Generator[Send | float, Any, T]


class Calls:
    """The calls of one `Counters`. `node_of` names the node of a key, without any IO."""

    def __init__(self, node_of: Callable[[str], str], prefix: str, timeout: float) -> None:
        if not 0 < timeout <= LONGEST_TIMEOUT:
            raise ValueError("timeout must be above 0 and at most 60 seconds")
        self._node_of = node_of
        self._prefix = checked_prefix(prefix)
        self._timeout = timeout
        self._health = Health()

    def key(self, model: str, id: Id, column: str) -> str:
        return key_of(self._prefix, model, id, column)

    def incr(self, key: str, by: int, token: str | None) -> Call[int | None]:
        value: int | None = yield from self._write(("COUNTER.INCR", key, integer(by)), token)
        return value

    def incr_within(
        self, key: str, by: int, min: int | None, max: int | None, token: str | None
    ) -> Call[bool]:
        command: Command = ("COUNTER.INCR", key, integer(by))
        for word, bound in ("MIN", min), ("MAX", max):
            command += () if bound is None else (word, integer(bound))
        try:
            yield from self._write(command, token)
        except NotCounted as error:
            if error.code == "BOUND":
                return False
            raise
        return True

    def count(self, key: str, by: int) -> Call[None]:
        yield from self._request(("COUNTER.INCR", key, integer(by)), None)

    def set(self, key: str, value: int, token: str | None) -> Call[int]:
        previous = yield from self._write(("COUNTER.SET", key, integer(value)), token)
        if previous is None:
            raise NotCounted("ERR the token was used for an increment")
        return int(previous)

    def get(self, key: str) -> Call[int | None]:
        start = time.monotonic()
        [value] = yield from self._request(("COUNTER.PEEK", key), None)
        values: dict[str, int | None] = {key: value}
        yield from self._await_loads(values, start)
        return values[key]

    def page(self, keys: list[str], waits: bool = True) -> Call[list[int | None]]:
        start = time.monotonic()
        replies = yield from self._read("COUNTER.PEEK", (yield from self._admit(keys)), start)
        values = {key: reply[0] for key, reply in replies.items()}
        if waits:
            yield from self._await_loads(values, start)
        return [values.get(key) for key in keys]

    def _write(self, command: Command, token: str | None) -> Call[Any]:
        token = uuid.uuid4().hex if token is None else token
        if not isinstance(token, str) or not 1 <= len(token.encode()) <= 128:
            raise ValueError("a token is a str of 1 to 128 bytes")
        return (yield from self._request((*command, "ID", token), token))

    def _request(self, command: Command, token: str | None) -> Call[Any]:
        """Sends one command until it is answered. A write with no token goes out at most once."""
        start, pause = time.monotonic(), 0.002
        key = command[1]
        if not (yield from self._admit([key])):
            raise NotCounted("DOWN Redis is not answering, and is tried once a second")
        in_doubt = in_flight = False
        while True:
            node = self._node_of(key)
            [outcome] = yield from self._send([command], start + self._timeout)
            if isinstance(outcome, Refusal):
                in_doubt = in_flight or (in_doubt and outcome.code not in VERDICTS)
                is_final = outcome.code not in PASSING
            elif isinstance(outcome, Loss):
                in_doubt |= outcome.was_sent and is_write(command)
                in_flight |= in_doubt and outcome.timed_out
                is_final = in_doubt and token is None
            else:
                return outcome
            is_late = time.monotonic() + pause > self._last_try(start)
            if is_late and _is_silence(outcome):
                self._health.note_silence(node, start)
            if is_final or is_late:
                break
            yield pause
            pause = min(pause * 2, 0.1)
        if in_doubt:
            raise OutcomeUnknown(f"the write may have been counted: {outcome.text}", token)
        raise NotCounted(
            f"UNAVAILABLE {outcome.text}" if isinstance(outcome, Loss) else outcome.text
        )

    def _read(self, name: str, keys: Iterable[str], start: float) -> Call[dict[str, Any]]:
        """The replies that could be had. A second try gets past a stale connection."""
        replies: dict[str, Any] = {}
        for _ in range(2):
            left = [key for key in keys if key not in replies]
            if not left or time.monotonic() > self._last_try(start):
                break
            nodes = [self._node_of(key) for key in left]
            outcomes = yield from self._send([(name, key) for key in left], start + self._timeout)
            for key, node, outcome in zip(left, nodes, outcomes, strict=True):
                if isinstance(outcome, Loss):
                    if outcome.timed_out:
                        self._health.note_silence(node, start)
                elif not isinstance(outcome, Refusal):
                    replies[key] = outcome
                elif outcome.code not in PASSING and outcome.code != "DOWN":
                    raise NotCounted(outcome.text)
        return replies

    def _await_loads(self, values: dict[str, int | None], start: float) -> Call[None]:
        """PEEK has asked for the loads. INFO tells a counter that is cold from a missing row."""
        cold = [key for key, value in values.items() if value is None]
        give_up, pause = min(time.monotonic() + LOAD_SECONDS, self._last_try(start)), 0.001
        while cold and time.monotonic() + pause < give_up:
            yield pause
            replies = yield from self._read("COUNTER.INFO", cold, start)
            infos = {key: _fields(reply) for key, reply in replies.items()}
            values.update((key, info["value"]) for key, info in infos.items())
            cold = [key for key, info in infos.items() if info["state"] == "cold"]
            pause = min(pause * 2, 0.025)

    def _admit(self, keys: list[str]) -> Call[list[str]]:
        """The keys whose nodes are not down. Once a second, such a node is tried with a read."""
        start = time.monotonic()
        nodes = {key: self._node_of(key) for key in keys}
        probes = {node: key for key, node in nodes.items() if self._health.claim_probe(node)}
        if probes:
            commands: list[Command] = [("COUNTER.PEEK", key) for key in probes.values()]
            yield from self._send(commands, start + self._timeout / 4)
            for node in probes:
                self._health.note_silence(node, start)
        return [key for key, node in nodes.items() if not self._health.is_down(node)]

    def _send(self, commands: list[Command], deadline: float) -> Call[list[Any]]:
        nodes = [self._node_of(command[1]) for command in commands]
        outcomes: list[Any] = yield Send(commands, deadline)
        for node, outcome in zip(nodes, outcomes, strict=True):
            if not _is_silence(outcome):
                self._health.note_answer(node)
        return outcomes

    def _last_try(self, start: float) -> float:
        """A later attempt would have too little time, and so end in doubt."""
        return start + self._timeout * 0.8


def _is_silence(outcome: object) -> bool:
    return isinstance(outcome, Loss) or (isinstance(outcome, Refusal) and outcome.code in OUTAGES)


def _fields(reply: list[Any] | dict[Any, Any]) -> dict[str, Any]:
    pairs = reply.items() if isinstance(reply, dict) else zip(reply[::2], reply[1::2], strict=True)
    return {_text(name): _text(value) for name, value in pairs}


def _text(value: Any) -> Any:
    return value.decode() if isinstance(value, bytes) else value
