"""The client for threads."""

import time
from collections.abc import Iterable
from typing import Any, Protocol, cast

import redis

from ._calls import Call, Calls, Send, T
from ._keys import Id
from ._threads import ThreadTransport


class Transport(Protocol):
    def send(self, step: Send) -> list[Any]: ...


class Counters:
    """Counts through a `redis.Redis`, also one from Sentinel, or a `redis.RedisCluster`.

    Every call returns within `timeout` seconds. Threads may share one object.
    """

    def __init__(
        self, client: redis.Redis | redis.RedisCluster, prefix: str = "", *, timeout: float = 2.0
    ) -> None:
        transport = ThreadTransport(client)
        self._transport: Transport = transport
        self._calls = Calls(transport.node_of, prefix, timeout)

    def key(self, model: str, id: Id, column: str) -> str:
        """The counter's key, for sending other commands yourself."""
        return self._calls.key(model, id, column)

    def incr(
        self, model: str, id: Id, column: str, by: int = 1, *, token: str | None = None
    ) -> int | None:
        """Counts once. Returns the new value, or None if it is counted but not loaded yet."""
        return self._run(self._calls.incr(self.key(model, id, column), by, token))

    def incr_within(
        self,
        model: str,
        id: Id,
        column: str,
        by: int,
        *,
        min: int | None = None,
        max: int | None = None,
        token: str | None = None,
    ) -> bool:
        """Counts once and returns True, or returns False if that would cross `min` or `max`."""
        key = self.key(model, id, column)
        return self._run(self._calls.incr_within(key, by, min, max, token))

    def count(self, model: str, id: Id, column: str, by: int = 1) -> None:
        """Counts without a token, as suits views. It is not sent again if its reply is lost."""
        self._run(self._calls.count(self.key(model, id, column), by))

    def set(self, model: str, id: Id, column: str, value: int, *, token: str | None = None) -> int:
        """Sets the counter, and returns the value that it had."""
        return self._run(self._calls.set(self.key(model, id, column), value, token))

    def get(self, model: str, id: Id, column: str) -> int | None:
        """The value. None stands for no row, or for one that did not load in time."""
        return self._run(self._calls.get(self.key(model, id, column)))

    def page(self, model: str, ids: Iterable[Id], column: str) -> list[int | None]:
        """`get` for many rows, in order. It also gives None where Redis is down."""
        return self._run(self._calls.page([self.key(model, id, column) for id in ids]))

    def _run(self, call: Call[T]) -> T:
        outcomes = None
        while True:
            try:
                step = call.send(outcomes)
            except StopIteration as end:
                return cast(T, end.value)
            if isinstance(step, Send):
                outcomes = self._transport.send(step)
            else:
                time.sleep(step)
