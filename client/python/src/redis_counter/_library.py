"""What the two transports must know of redis-py.

They borrow its connections, and do not use its commands. Those resend after a lost reply, so
that no caller could tell a write that never left from one that was counted.
"""

import asyncio
import random
from typing import Any

from redis import exceptions as errors

from ._outcomes import Command, Loss, Refusal

# redis-py takes these codes off the text, and makes classes of them.
CODES: list[tuple[type[Exception], str]] = [
    (errors.ReadOnlyError, "READONLY"),
    (errors.MovedError, "MOVED"),
    (errors.AskError, "ASK"),
    (errors.TryAgainError, "TRYAGAIN"),
    (errors.ClusterDownError, "CLUSTERDOWN"),
    (errors.BusyLoadingError, "LOADING"),
    (errors.NoPermissionError, "NOPERM"),
    (errors.OutOfMemoryError, "OOM"),
    (errors.AuthenticationError, "NOAUTH"),
]
# How long a node gets to say where a key is.
REMAP_SECONDS = 2.0
REDIRECTS = {"MOVED", "ASK"}
# After these, a new connection may lead to a new primary.
STALE = {"READONLY", "NOREPLICAS"}


def outcome_of(error: BaseException, was_sent: bool) -> Refusal | Loss:
    # Under Sentinel, READONLY comes as a ConnectionError.
    if isinstance(error.__context__, errors.ReadOnlyError):
        error = error.__context__
    text = str(error) or type(error).__name__
    for kind, code in CODES:
        if isinstance(error, kind):
            return Refusal(f"{code} {text}")
    if isinstance(error, errors.ResponseError):
        first = text.partition(" ")[0]
        has_code = first.isalpha() and first.isupper() and len(first) > 3
        return Refusal(text if has_code else f"ERR {text}")
    timeouts = errors.TimeoutError, TimeoutError, asyncio.TimeoutError
    return Loss(text, was_sent, timed_out=isinstance(error, timeouts))


def has_code(outcome: object, codes: set[str]) -> bool:
    return isinstance(outcome, Refusal) and outcome.code in codes


def encoded(command: Command) -> list[Any]:
    """In UTF-8, whatever the client's own encoding is."""
    return [command[0], *(word.encode() for word in command[1:])]


def node_of(client: Any, key: str) -> Any:
    """The cluster node that has a key, or None if there is no cluster or no such node."""
    if not hasattr(client, "nodes_manager"):
        return None
    try:
        return client.get_node_from_key(key.encode())
    except errors.SlotNotCoveredError:
        return None


def name_of(node: Any) -> str:
    return "" if node is None else str(node.name)


def scout(client: Any, failed: "Flight") -> "Flight":
    """A read that asks another node of the cluster where the key of a failed flight is."""
    others = [node for node in client.get_nodes() if name_of(node) != name_of(failed.node)]
    flight = Flight(random.choice(others or [failed.node]))
    flight.commands.append(("COUNTER.PEEK", failed.commands[0][1]))
    return flight


def has_moved(failed: "Flight", scout: "Flight") -> bool:
    """Whether the answer to a `scout` shows that the client's map is out of date.

    Only then is the map renewed, as that can cut the connections that others are using.
    """
    if scout.redirections:
        return not any(
            r.text.endswith(f" {name_of(failed.node)}") for r in scout.redirections.values()
        )
    return any(isinstance(reply, list) for reply in scout.outcomes.values())


class Flight:
    """The commands for one node, and what has come of them so far."""

    def __init__(self, node: Any) -> None:
        self.node = node
        self.commands: list[Command] = []
        self.outcomes: dict[Command, Any] = {}
        self.redirections: dict[Command, Refusal] = {}
        self._fate: dict[str, bool] = {}

    def depart(self) -> bool:
        """Whether the commands may still be sent. setdefault decides the race with `abandon`."""
        return self._fate.setdefault("sent", True)

    def record(self, command: Command, outcome: Any) -> None:
        if self.node is not None and has_code(outcome, REDIRECTS):
            self.redirections[command] = outcome
        else:
            self.outcomes.setdefault(command, outcome)

    def fail(self, error: BaseException) -> None:
        """Gives the error to every command that has no outcome yet."""
        outcome = outcome_of(error, self._fate.get("sent", False))
        for command in self.commands:
            self.outcomes.setdefault(command, outcome)

    def abandon(self) -> None:
        """Keeps the commands from being sent later, when their tokens may have expired."""
        self._fate.setdefault("sent", False)
        if len(self.outcomes) < len(self.commands):
            self.fail(TimeoutError("Redis did not answer in time"))


def flights(client: Any, commands: list[Command]) -> list[Flight]:
    by_node: dict[str, Flight] = {}
    for command in commands:
        node = node_of(client, command[1])
        by_node.setdefault(name_of(node), Flight(node)).commands.append(command)
    return list(by_node.values())


def outcomes(commands: list[Command], flights: list[Flight]) -> list[Any]:
    found = {}
    for flight in flights:
        flight.abandon()
        found.update(flight.outcomes)
    return [found[command] for command in commands]
