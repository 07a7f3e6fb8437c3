"""Runs the calls that tests/tests/it/languages.rs sends, with redis-py's default settings."""

import json
import sys
from pathlib import Path

import redis

sys.path.insert(0, str(Path(__file__).parent / "../../docs/examples"))
from counters import Counters

topology, port, prefix = sys.argv[1:]
kind = redis.RedisCluster if topology == "cluster" else redis.Redis
counters = Counters(kind(host="127.0.0.1", port=int(port), username="app", password="app-password"), prefix)


def attempt(method, args, options):
    try:
        return getattr(counters, method)(*args, **options)
    except (TypeError, redis.RedisError, redis.exceptions.RedisClusterException) as error:
        return f"error: {error}"


for line in sys.stdin:
    print(json.dumps([attempt(*call) for call in json.loads(line)]), flush=True)
