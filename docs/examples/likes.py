"""Counting with redis-py. Run: python3 likes.py redis://127.0.0.1:7379"""

import sys
import uuid

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

# redis-py can resend a command whose reply was lost, which would count it twice.
client: redis.Redis = redis.Redis.from_url(sys.argv[1], retry=Retry(NoBackoff(), 0), socket_timeout=2)
LOST_REPLY = (redis.ConnectionError, redis.TimeoutError)


def view(problem: int) -> None:
    """Counts at most once."""
    try:
        client.execute_command("COUNTER.INCR", f"{{problems:{problem}}}:view_count")
    except LOST_REPLY:
        print("view: outcome unknown, not resent")


def like(problem: int) -> int | None:
    """Counts exactly once: with a token, resending is safe."""
    key, token = f"{{problems:{problem}}}:like_count", uuid.uuid4().hex
    for _ in range(5):
        try:
            value = client.execute_command("COUNTER.INCR", key, 1, "ID", token)
            # None means counted, but the column is not loaded yet.
            return client.execute_command("COUNTER.GET", key) if value is None else value
        except LOST_REPLY:
            continue
    raise RuntimeError("the outcome of the like is unknown")


view(1001)
print("likes:", like(1001))
