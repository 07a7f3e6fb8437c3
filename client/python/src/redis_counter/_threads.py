"""Sending through a blocking redis-py client.

redis-py may connect, look up names and retry for as long as it likes. So each exchange runs in a
thread, for which the caller waits only until the deadline.
"""

import contextlib
import threading
import time
from typing import Any

import redis
from redis.sentinel import SentinelConnectionPool

from . import _library as library
from ._calls import Send
from ._library import Flight


class ThreadTransport:
    def __init__(self, client: redis.Redis | redis.RedisCluster) -> None:
        is_pipeline = hasattr(client, "command_stack")
        if not isinstance(client, redis.Redis | redis.RedisCluster) or is_pipeline:
            kind = type(client)
            raise TypeError(
                f"Counters needs a redis.Redis or redis.RedisCluster, not a {kind.__module__}."
                f"{kind.__name__}. For a client of redis.asyncio, use AsyncCounters"
            )
        if isinstance(client, redis.Redis) and client.get_cache() is not None:
            raise TypeError("Counters needs a client without client-side caching")
        self._client: Any = client
        self._remapping = threading.Lock()

    def node_of(self, key: str) -> str:
        return library.name_of(library.node_of(self._client, key))

    def send(self, step: Send) -> list[Any]:
        flights = library.flights(self._client, step.commands)
        threads = [
            threading.Thread(target=self._fly, args=(flight, step.deadline), daemon=True)
            for flight in flights
        ]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join(step.deadline - time.monotonic())
        finally:
            outcomes = library.outcomes(step.commands, flights)
        return outcomes

    def _fly(self, flight: Flight, deadline: float) -> None:
        try:
            self._exchange(flight, deadline)
            for command in flight.redirections:
                # With a node named, redis-py follows the redirection, and does not retry.
                reply = self._client.execute_command(
                    *library.encoded(command), target_nodes=flight.node
                )
                flight.outcomes.setdefault(command, reply)
        except Exception as error:
            flight.fail(error)
            if isinstance(self._client, redis.RedisCluster):
                threading.Thread(target=self._remap, args=(flight,), daemon=True).start()

    def _exchange(self, flight: Flight, deadline: float) -> None:
        pool = self._pool(flight)
        connection = pool.get_connection()
        try:
            if not flight.depart():
                return
            connection.send_packed_command(
                connection.pack_commands(map(library.encoded, flight.commands))
            )
            outcome = None
            for command in flight.commands:
                if not connection.can_read(timeout=max(deadline - time.monotonic(), 0.001)):
                    if isinstance(pool, SentinelConnectionPool):
                        # The idle connections lead to the same server, which may be replaced.
                        pool.disconnect(inuse_connections=False)
                    raise TimeoutError("Redis did not answer in time")
                try:
                    outcome = connection.read_response()
                except redis.ResponseError as error:
                    outcome = library.outcome_of(error, was_sent=True)
                flight.record(command, outcome)
            if library.has_code(outcome, library.STALE):
                connection.disconnect()
        except BaseException:
            connection.disconnect()
            raise
        finally:
            pool.release(connection)

    def _pool(self, flight: Flight) -> Any:
        if not isinstance(self._client, redis.RedisCluster):
            return self._client.connection_pool
        if flight.node is None:
            raise redis.ConnectionError("no node of the cluster has the key's slot")
        return self._client.get_redis_connection(flight.node).connection_pool

    def _remap(self, failed: Flight) -> None:
        """Renews the cluster's map if the node has been replaced."""
        if self._remapping.acquire(blocking=False):
            with contextlib.suppress(Exception):
                scout = library.scout(self._client, failed)
                self._exchange(scout, time.monotonic() + library.REMAP_SECONDS)
                if library.has_moved(failed, scout):
                    self._client.nodes_manager.initialize()
            self._remapping.release()
