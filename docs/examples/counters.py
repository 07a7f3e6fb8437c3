"""Safe counters for redis-py's Redis and RedisCluster. See clients.md in the manual."""

from __future__ import annotations

import time
import uuid
from collections.abc import Iterable
from typing import Any

import redis
from redis import exceptions as errors

RETRY_SECONDS = 5.0  # Must stay well below counter.token-window-ms.
PAGE_SECONDS = 0.25
PASSING = (errors.ConnectionError, errors.TimeoutError, errors.ReadOnlyError,
           errors.TryAgainError, errors.ClusterError, errors.RedisClusterException)
Id = int | str | tuple[int | str, ...]  # A tuple is an id of several columns.


class Counters:
    def __init__(self, client: redis.Redis | redis.RedisCluster, prefix: str = "") -> None:
        self.client, self.prefix = client, prefix

    def key(self, model: str, id: Id, column: str) -> str:
        parts = id if isinstance(id, (tuple, list)) else [id]
        if any(part is None or isinstance(part, (bytes, bool)) for part in parts):
            raise TypeError(f"{id!r} is no id: give numbers or text")
        escaped = (str(part).replace("\\", "\\\\").replace(",", "\\,") for part in parts)
        text = parts[0] if len(parts) == 1 else ",".join(escaped)
        return f"{self.prefix}{{{model}:{text}}}:{column}"

    def incr(self, model: str, id: Id, column: str, by: int = 1, *,
             token: str | None = None) -> int | None:
        """Counts once. Returns the new value, or None if it is counted but not loaded yet."""
        return self._count(self.key(model, id, column), by, token)

    def incr_within(self, model: str, id: Id, column: str, by: int, *, min: int | None = None,
                    max: int | None = None, token: str | None = None) -> bool:
        """Counts once and returns True, or returns False if that would cross min or max."""
        bounds = [] if min is None else ["MIN", min]
        bounds += [] if max is None else ["MAX", max]
        try:
            self._count(self.key(model, id, column), by, token, *bounds)
            return True
        except errors.ResponseError as error:
            if str(error).startswith("BOUND "):
                return False
            raise

    def page(self, model: str, ids: Iterable[Id], column: str) -> list[int | None]:
        """The values, in order. None stands for no row, or for one that did not load in time."""
        keys = [self.key(model, id, column) for id in ids]
        values = {key: reply[0] for key, reply in zip(keys, self._each("COUNTER.PEEK", keys))}
        # PEEK has asked for the loads. INFO tells a counter that is still cold from a missing row.
        cold = [key for key, value in values.items() if value is None]
        give_up, pause = time.monotonic() + PAGE_SECONDS, 0.001
        while cold and time.monotonic() < give_up:
            time.sleep(pause)
            infos = dict(zip(cold, map(_fields, self._each("COUNTER.INFO", cold))))
            values.update((key, info["value"]) for key, info in infos.items())
            cold = [key for key in cold if infos[key]["state"] == "cold"]
            pause = min(pause * 2, 0.025)
        return [values[key] for key in keys]

    def _count(self, key: str, by: int, token: str | None, *bounds: str | int) -> int | None:
        # Every attempt has the same token, be it ours or one that redis-py makes by itself.
        token = uuid.uuid4().hex if token is None else token
        give_up, pause = time.monotonic() + RETRY_SECONDS, 0.002
        while True:
            try:
                return self.client.execute_command("COUNTER.INCR", key, by, "ID", token, *bounds)
            except (errors.ResponseError, *PASSING) as error:
                passing = isinstance(error, PASSING) or str(error).startswith("COLD ")
                if not passing or time.monotonic() + pause > give_up:
                    raise
            time.sleep(pause)
            pause = min(pause * 2, 0.5)

    def _each(self, command: str, keys: list[str]) -> list[Any]:
        pipeline = self.client.pipeline(transaction=False)
        for key in keys:
            pipeline.execute_command(command, key)
        return pipeline.execute()


def _fields(reply: list[Any] | dict[Any, Any]) -> dict[str, Any]:
    pairs = reply.items() if isinstance(reply, dict) else zip(reply[::2], reply[1::2])
    decoded = ([x.decode() if isinstance(x, bytes) else x for x in pair] for pair in pairs)
    return dict(decoded)
