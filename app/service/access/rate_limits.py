"""Rate limits, kept by each worker for itself.

Each request takes one from its key's allowance, and one that stores something new puts two back.
The protocol already bounds those, so only repeats, reads and mistakes run an allowance down.
"""

import math
import time
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from threading import Lock, Semaphore

from app.trial.errors import Refusal

_REMEMBERED = 50_000


class TooManyRequests(Refusal):
    def __init__(self, detail: str, retry_seconds: int) -> None:
        super().__init__("too_many_requests", detail)
        self.retry_seconds = retry_seconds


class Allowance:
    """A bucket for each holder, which refills steadily. The least recently used are forgotten."""

    def __init__(self, per_second: float, burst: float, refusal: str) -> None:
        self._per_second, self._burst, self._refusal = per_second, burst, refusal
        self._buckets: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()
        self._lock = Lock()

    def take(self, holder: Hashable) -> None:
        self._refuse_below_one(self._change(holder, -1))

    def check(self, holder: Hashable) -> None:
        self._refuse_below_one(self._change(holder, 0))

    def reward(self, holder: Hashable) -> None:
        self._change(holder, 2)

    def _change(self, holder: Hashable, amount: int) -> float:
        """Returns the level before. A refused request takes nothing."""
        with self._lock:
            now = time.monotonic()
            level, then = self._buckets.pop(holder, (self._burst, now))
            level = min(level + (now - then) * self._per_second, self._burst)
            self._buckets[holder] = (level + amount if level + amount >= 0 else level, now)
            if len(self._buckets) > _REMEMBERED:
                self._buckets.popitem(last=False)
        return level

    def _refuse_below_one(self, level: float) -> None:
        if level < 1:
            raise TooManyRequests(self._refusal, math.ceil((1 - level) / self._per_second))


class Places:
    """For long work that holds a connection of its own, so that it leaves enough for decisions."""

    def __init__(self, count: int, refusal: str) -> None:
        self._free, self._refusal = Semaphore(count), refusal

    @contextmanager
    def one(self) -> Iterator[None]:
        if not self._free.acquire(blocking=False):
            raise TooManyRequests(self._refusal, retry_seconds=5)
        try:
            yield
        finally:
            self._free.release()


class Limits:
    def __init__(self, scale: float = 1.0) -> None:
        self.tokens = Allowance(2 * scale, 200 * scale, "this token has sent too many requests")
        self.keys = Allowance(100 * scale, 3_000 * scale, "this key has sent too many requests")
        self.guesses = Allowance(0.2 * scale, 60 * scale, "too many wrong keys from this address")
        self.exports = Places(
            4, "four exports, reports or audits are under way; wait for one to end"
        )
        self.proven_keys: set[bytes] = set()  # hashes; whether they still work is always looked up
