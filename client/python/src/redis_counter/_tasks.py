"""Sending through a client of redis.asyncio. Each exchange is a task, cancelled at the deadline."""

import asyncio
import contextlib
import time
from collections.abc import Coroutine
from typing import Any

import redis
import redis.asyncio
from redis.asyncio.sentinel import SentinelConnectionPool

from . import _library as library
from ._calls import Send
from ._library import Flight
from ._outcomes import Command, Refusal, is_write


class TaskTransport:
    def __init__(self, client: redis.asyncio.Redis | redis.asyncio.RedisCluster) -> None:
        is_pipeline = hasattr(client, "command_stack")
        if not isinstance(client, redis.asyncio.Redis | redis.asyncio.RedisCluster) or is_pipeline:
            kind = type(client)
            raise TypeError(
                f"AsyncCounters needs a Redis or RedisCluster of redis.asyncio, not a "
                f"{kind.__module__}.{kind.__name__}. For a blocking client, use Counters"
            )
        self._client: Any = client
        self._is_cluster = isinstance(client, redis.asyncio.RedisCluster)
        self._remapping: asyncio.Task[None] | None = None
        # The event loop keeps only weak references to its tasks.
        self._tasks: set[asyncio.Task[None]] = set()

    def node_of(self, key: str) -> str:
        return library.name_of(library.node_of(self._client, key))

    async def send(self, step: Send) -> list[Any]:
        flights = library.flights(self._client, step.commands)
        tasks = [self._spawn(self._fly(flight)) for flight in flights]
        try:
            await asyncio.wait(tasks, timeout=step.deadline - time.monotonic())
        finally:
            outcomes = library.outcomes(step.commands, flights)
            for flight, task in zip(flights, tasks, strict=True):
                if task.cancel():
                    self._remap_soon(flight)
        return outcomes

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _fly(self, flight: Flight) -> None:
        try:
            if self._is_cluster and flight.node is None:
                # A new client has no map of the cluster yet.
                await self._client.initialize()
                raise redis.ConnectionError("no node of the cluster has the key's slot")
            await self._exchange(flight)
            for command, redirection in flight.redirections.items():
                outcome = await self._follow(flight.node, command, redirection)
                flight.outcomes.setdefault(command, outcome)
        except Exception as error:
            flight.fail(error)
            if self._is_cluster:
                self._remap_soon(flight)

    async def _follow(self, node: Any, command: Command, redirection: Refusal) -> Any:
        """Follows a MOVED or an ASK that `node` gave.

        redis-py sends on a connection without looking whether it has ended, which would leave a
        write in doubt. So it gets a write only if we do not know the node that is to be asked.
        """
        target = self._client.get_node(node_name=redirection.text.rpartition(" ")[2])
        if redirection.code == "ASK" and target is not None:
            visit = Flight(target)
            visit.commands += [("ASKING",), command]
            await self._exchange(visit)
            return (visit.redirections | visit.outcomes)[command]
        # With a node named, redis-py follows the redirection, and does not retry.
        if redirection.code == "ASK" or not is_write(command):
            return await self._client.execute_command(*library.encoded(command), target_nodes=node)
        # A read corrects the client's map, for the caller's next attempt.
        with contextlib.suppress(Exception):
            await self._client.execute_command(
                "COUNTER.PEEK", command[1].encode(), target_nodes=node
            )
        return redirection

    async def _exchange(self, flight: Flight) -> None:
        if self._is_cluster:
            connection = flight.node.acquire_connection()
        else:
            connection = await self._client.connection_pool.get_connection()
        try:
            if self._is_cluster:
                await _revive(connection)
            if not flight.depart():
                return
            await connection.send_packed_command(
                connection.pack_commands(map(library.encoded, flight.commands))
            )
            outcome = None
            for command in flight.commands:
                try:
                    outcome = await connection.read_response()
                except redis.ResponseError as error:
                    outcome = library.outcome_of(error, was_sent=True)
                flight.record(command, outcome)
            if library.has_code(outcome, library.STALE):
                await connection.disconnect(nowait=True)
        except BaseException:
            await connection.disconnect(nowait=True)
            raise
        finally:
            if self._is_cluster:
                flight.node.release(connection)
            else:
                await self._client.connection_pool.release(connection)

    def _remap_soon(self, failed: Flight) -> None:
        if self._remapping is None or self._remapping.done():
            self._remapping = self._spawn(self._remap(failed))

    async def _remap(self, failed: Flight) -> None:
        """Makes the next exchange look for the primary anew, as it may have been replaced."""
        with contextlib.suppress(Exception):
            if self._is_cluster:
                scout = library.scout(self._client, failed)
                await asyncio.wait_for(self._exchange(scout), library.REMAP_SECONDS)
                if library.has_moved(failed, scout):
                    renewal = self._client.nodes_manager.initialize()
                    await asyncio.wait_for(renewal, 2 * library.REMAP_SECONDS)
            elif isinstance(self._client.connection_pool, SentinelConnectionPool):
                await self._client.connection_pool.disconnect(inuse_connections=False)


async def _revive(connection: Any) -> None:
    """Connects, and does so anew if the server has closed the connection, as a pool would."""
    await connection.connect()
    has_news = getattr(connection, "can_read", None) or connection.can_read_destructive
    with contextlib.suppress(redis.ConnectionError):
        if not await has_news():
            return
    await connection.disconnect(nowait=True)
    await connection.connect()
