"""Counters in Redis that reach MySQL or PostgreSQL exactly once."""

from ._async import AsyncCounters
from ._errors import CounterError, NotCounted, OutcomeUnknown
from ._fake import FakeAsyncCounters, FakeCounters
from ._keys import Id
from ._sync import Counters

__all__ = [
    "AsyncCounters",
    "CounterError",
    "Counters",
    "FakeAsyncCounters",
    "FakeCounters",
    "Id",
    "NotCounted",
    "OutcomeUnknown",
]
