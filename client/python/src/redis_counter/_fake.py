"""Counters in memory, for an application's unit tests."""

import threading
from typing import Any

from ._async import AsyncCounters
from ._calls import Calls, Send
from ._keys import Id
from ._outcomes import Command, Refusal
from ._sync import Counters


class Memory:
    """Answers commands as the module and a syncer would, if every column were 0."""

    def __init__(self) -> None:
        self.is_down = False
        # The keys of deleted rows, up to their column.
        self.deleted: set[str] = set()
        self._values: dict[str, int] = {}
        # The first reply to each key and token.
        self._tokens: dict[tuple[str, str], int] = {}
        self._lock = threading.Lock()

    def send(self, step: Send) -> list[Any]:
        with self._lock:
            return [self._answer(command) for command in step.commands]

    def _answer(self, command: Command) -> Any:
        name, key = command[:2]
        has_row = key.rpartition(":")[0] not in self.deleted
        value = self._values.get(key, 0)
        if self.is_down:
            return Refusal("DOWN the fake is down")
        if name == "COUNTER.PEEK":
            # An untouched counter is cold, so that a record keeps its own value.
            return [self._values.get(key) if has_row else None]
        if name == "COUNTER.INFO":
            return {"state": "loaded", "value": value if has_row else None}
        is_set, amount = name == "COUNTER.SET", int(command[2])
        options = dict(zip(command[3::2], command[4::2], strict=True))
        if not has_row:
            return Refusal("NOROW there is no such row") if is_set or len(options) > 1 else None
        if (key, options.get("ID")) in self._tokens:
            return self._tokens[key, options["ID"]] if is_set else value
        new = amount if is_set else value + amount
        if not -(2**63) <= new < 2**63:
            return Refusal("ERR the value would overflow")
        if new < min(value, int(options.get("MIN", new))) or (
            new > max(value, int(options.get("MAX", new)))
        ):
            return Refusal(f"BOUND the value {value} would cross its bound")
        self._values[key] = new
        if "ID" in options:
            self._tokens[key, options["ID"]] = value
        return value if is_set else new


class AsyncMemory:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory

    async def send(self, step: Send) -> list[Any]:
        return self._memory.send(step)


class Controls:
    """What a test can do to a fake, besides counting."""

    def __init__(self, prefix: str) -> None:
        self._memory = Memory()
        self._calls = Calls(lambda _key: "", prefix, timeout=2.0)

    def delete_row(self, model: str, id: Id) -> None:
        """From now on there is no such row."""
        self._memory.deleted.add(self._calls.key(model, id, "any").rpartition(":")[0])

    def set_down(self, is_down: bool = True) -> None:
        """Makes calls fail as they do while Redis is known to be down."""
        self._memory.is_down = is_down


class FakeCounters(Controls, Counters):
    """`Counters` with no server. Every row exists, and every counter starts at 0."""

    def __init__(self, prefix: str = "") -> None:
        Controls.__init__(self, prefix)
        self._transport = self._memory


class FakeAsyncCounters(Controls, AsyncCounters):
    """`AsyncCounters` with no server. Every row exists, and every counter starts at 0."""

    def __init__(self, prefix: str = "") -> None:
        Controls.__init__(self, prefix)
        self._transport = AsyncMemory(self._memory)
