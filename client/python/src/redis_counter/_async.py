"""The client for asyncio."""

import asyncio
from collections.abc import Iterable
from typing import Any, Protocol, cast

import redis.asyncio

from ._calls import Call, Calls, Send, T
from ._keys import Id
from ._tasks import TaskTransport


class AsyncTransport(Protocol):
    async def send(self, step: Send) -> list[Any]: ...


class AsyncCounters:
    """`Counters`, for a `Redis` or `RedisCluster` of `redis.asyncio`."""

    def __init__(
        self,
        client: redis.asyncio.Redis | redis.asyncio.RedisCluster,
        prefix: str = "",
        *,
        timeout: float = 2.0,
    ) -> None:
        transport = TaskTransport(client)
        self._transport: AsyncTransport = transport
        self._calls = Calls(transport.node_of, prefix, timeout)

    def key(self, model: str, id: Id, column: str) -> str:
        """The counter's key, for sending other commands yourself."""
        return self._calls.key(model, id, column)

    async def incr(
        self, model: str, id: Id, column: str, by: int = 1, *, token: str | None = None
    ) -> int | None:
        """Counts once. Returns the new value, or None if it is counted but not loaded yet."""
        return await self._run(self._calls.incr(self.key(model, id, column), by, token))

    async def incr_within(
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
        return await self._run(self._calls.incr_within(key, by, min, max, token))

    async def count(self, model: str, id: Id, column: str, by: int = 1) -> None:
        """Counts without a token, as suits views. It is not sent again if its reply is lost."""
        await self._run(self._calls.count(self.key(model, id, column), by))

    async def set(
        self, model: str, id: Id, column: str, value: int, *, token: str | None = None
    ) -> int:
        """Sets the counter, and returns the value that it had."""
        return await self._run(self._calls.set(self.key(model, id, column), value, token))

    async def get(self, model: str, id: Id, column: str) -> int | None:
        """The value. None stands for no row, or for one that did not load in time."""
        return await self._run(self._calls.get(self.key(model, id, column)))

    async def page(self, model: str, ids: Iterable[Id], column: str) -> list[int | None]:
        """`get` for many rows, in order. It also gives None where Redis is down."""
        return await self._run(self._calls.page([self.key(model, id, column) for id in ids]))

    async def _run(self, call: Call[T]) -> T:
        outcomes = None
        while True:
            try:
                step = call.send(outcomes)
            except StopIteration as end:
                return cast(T, end.value)
            if isinstance(step, Send):
                outcomes = await self._transport.send(step)
            else:
                await asyncio.sleep(step)
