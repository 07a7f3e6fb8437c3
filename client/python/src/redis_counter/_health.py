"""Which Redis nodes are known to be down, so that calls need not each wait to find that out."""

import math
import time

PROBE_SECONDS = 1.0


class Health:
    """Each step is one operation on a dict, so threads need no lock."""

    def __init__(self) -> None:
        self._answered_at: dict[str, float] = {}
        # The nodes that are down, and when each is to be tried again.
        self._probe_at: dict[str, float] = {}

    def is_down(self, node: str) -> bool:
        return node in self._probe_at

    def claim_probe(self, node: str) -> bool:
        """Whether the caller is the one to try a node that is down."""
        is_due = self._probe_at.get(node, math.inf) <= time.monotonic()
        if is_due:
            self._probe_at[node] = time.monotonic() + PROBE_SECONDS
        return is_due

    def note_answer(self, node: str) -> None:
        self._answered_at[node] = time.monotonic()
        self._probe_at.pop(node, None)

    def note_silence(self, node: str, since: float) -> None:
        """A node that has answered another call meanwhile is not down."""
        if self._answered_at.get(node, -math.inf) < since:
            self._probe_at[node] = time.monotonic() + PROBE_SECONDS
