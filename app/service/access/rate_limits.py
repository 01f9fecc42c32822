"""Rate limits, kept by each worker for itself.

Each request takes one token from its key's bucket, and one that stores something new puts two back.
The protocol already bounds new records, so only repeats, reads and mistakes empty a bucket.
"""

import math
import time
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from threading import Lock, Semaphore

from app.trial.errors import Refusal

_MOST_BUCKETS = 50_000


class TooManyRequests(Refusal):
    """A rate limit is reached. The caller may try again after `retry_seconds`."""

    def __init__(self, detail: str, retry_seconds: int) -> None:
        super().__init__("too_many_requests", detail)
        self.retry_seconds = retry_seconds


class TokenBucket:
    """A token bucket for each holder, such as a key or an address, which refills steadily.

    The least recently used buckets are forgotten.
    """

    def __init__(self, per_second: float, burst: float, refusal: str) -> None:
        self._per_second = per_second
        self._burst = burst
        self._refusal = refusal
        # By holder: the bucket's level, and when it had that level.
        self._buckets: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()
        self._lock = Lock()

    def take(self, holder: Hashable) -> None:
        """Take one token from the holder's bucket, or refuse the request if there is none."""
        self._refuse_below_one(self._change(holder, -1))

    def check(self, holder: Hashable) -> None:
        """Refuse the request if the holder's bucket is empty, but take nothing."""
        self._refuse_below_one(self._change(holder, 0))

    def refund(self, holder: Hashable) -> None:
        """Put two tokens back, for a request that stored something new."""
        self._change(holder, 2)

    def _change(self, holder: Hashable, amount: int) -> float:
        """Refill the holder's bucket for the time passed, add `amount`, and return the old level.

        The level that is returned includes the refill. A refused request takes nothing.
        """
        with self._lock:
            now = time.monotonic()
            level, last_changed = self._buckets.pop(holder, (self._burst, now))
            level = min(level + (now - last_changed) * self._per_second, self._burst)
            self._buckets[holder] = (level + amount if level + amount >= 0 else level, now)
            if len(self._buckets) > _MOST_BUCKETS:
                self._buckets.popitem(last=False)
        return level

    def _refuse_below_one(self, level: float) -> None:
        """Refuse the request if less than one token is left, and say when there will be one."""
        if level < 1:
            raise TooManyRequests(self._refusal, math.ceil((1 - level) / self._per_second))


class ConcurrencyLimit:
    """A limit on how many pieces of long work may run at once.

    Each holds a connection of its own, and enough must be left for decisions.
    """

    def __init__(self, count: int, refusal: str) -> None:
        self._free = Semaphore(count)
        self._refusal = refusal

    @contextmanager
    def slot(self) -> Iterator[None]:
        """Hold one of the slots during the block, or refuse the request if all are taken."""
        if not self._free.acquire(blocking=False):
            raise TooManyRequests(self._refusal, retry_seconds=5)
        try:
            yield
        finally:
            self._free.release()


class Limits:
    """All of one worker's rate limits. `scale` multiplies their rates and bursts."""

    def __init__(self, scale: float = 1.0) -> None:
        self.tokens = TokenBucket(
            per_second=2 * scale, burst=200 * scale, refusal="this token has sent too many requests"
        )
        self.keys = TokenBucket(
            per_second=100 * scale,
            burst=3_000 * scale,
            refusal="this key has sent too many requests",
        )
        self.guesses = TokenBucket(
            per_second=0.2 * scale,
            burst=60 * scale,
            refusal="too many wrong keys from this address",
        )
        self.exports = ConcurrencyLimit(
            4, "four exports, reports or audits are under way; wait for one to end"
        )
        # Hashes of hand-chosen keys that have worked. Whether they still do is always looked up.
        self.proven_keys: set[bytes] = set()
