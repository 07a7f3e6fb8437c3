"""Runs the calls that tests/src/harness/driver.rs sends, with redis-py's default settings."""

import asyncio
import inspect
import json
import sys

import redis
import redis.asyncio
import redis_counter as package

style, topology, port, prefix = sys.argv[1:]
is_async = style == "asyncio"
library, other_library = (redis.asyncio, redis) if is_async else (redis, redis.asyncio)
Counters = package.AsyncCounters if is_async else package.Counters
login = {"username": "app", "password": "app-password"}


def connect():
    if topology == "sentinel":
        return library.Sentinel([("127.0.0.1", int(port))]).master_for("main", **login)
    kind = library.RedisCluster if topology == "cluster" else library.Redis
    return kind(host="127.0.0.1", port=int(port), **login)


class Driver:
    def __init__(self):
        if topology == "fake":
            fake = package.FakeAsyncCounters if is_async else package.FakeCounters
            self.counters = fake(prefix)
        else:
            self.client = connect()

    def limit(self, seconds):
        self.counters = Counters(self.client, prefix, timeout=seconds)

    def wrong_client(self, which):
        Counters([other_library.Redis(), library.Redis().pipeline()][which])

    async def attempt(self, method, args, options):
        try:
            call = getattr(self, method, None) or getattr(self.counters, method)
            result = call(*args, **options)
            return await result if inspect.isawaitable(result) else result
        except package.NotCounted as error:
            return f"not counted: {error.code}: {error}"
        except package.OutcomeUnknown as error:
            return f"unknown: {error.token or ''}"
        except (TypeError, ValueError) as error:
            return f"invalid: {error}"


async def main():
    driver = Driver()
    while line := await asyncio.to_thread(sys.stdin.readline):
        results = await asyncio.gather(*(driver.attempt(*call) for call in json.loads(line)))
        print(json.dumps(results), flush=True)


asyncio.run(main())
