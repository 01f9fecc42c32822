"""What the mixed model is given: a prior, its hyperparameters and the data's summary."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_CHUNK_ENTRIES = 2**15  # so that a chunk's matrices stay in the processor's cache


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array


class Hyperparameters(NamedTuple):
    noise_variance: float  # σ²
    random_effects_covariance: Array  # Σu


class Statistics(NamedTuple):
    """Sufficient statistics, one entry per participant along the first axis."""

    gram: Array  # A = Σφφᵀ
    moment: Array  # B = ΣφR
    squares: Array  # c = ΣR²
    counts: NDArray[np.int64]  # n

    def rows(self, part: slice) -> "Statistics":
        return Statistics(self.gram[part], self.moment[part], self.squares[part], self.counts[part])

    def columns(self, part: slice) -> "Statistics":
        """Of a regression on only these features."""
        gram, moment = map(np.ascontiguousarray, (self.gram[:, part, part], self.moment[:, part]))
        return self._replace(gram=gram, moment=moment)

    def chunks(self) -> Iterator["Statistics"]:
        """At least one, which may be empty."""
        everyone, size = self.moment.shape
        step = _CHUNK_ENTRIES // size**2 + 1
        return (self.rows(slice(at, at + step)) for at in range(0, max(everyone, 1), step))

    def pooled(self) -> "Statistics":
        """Everyone as one participant, which loses nothing where Σu = 0."""
        return Statistics(*(part.sum(axis=0, keepdims=True) for part in self))


def summarise(histories: Iterable[tuple[Array, Array]], size: int) -> Statistics:
    """Reduce each participant's (features, rewards) to statistics over `size` weights."""
    # Buffers that grow in place: a list of matrices and its copy would take twice the memory.
    grams, moments, squares, counts = bytearray(), bytearray(), [], []
    for features, rewards in histories:
        grams += (features.T @ features).astype(np.float64, copy=False).data
        moments += (features.T @ rewards).astype(np.float64, copy=False).data
        squares.append(rewards @ rewards)
        counts.append(len(rewards))
    return Statistics(
        np.frombuffer(grams, dtype=np.float64).reshape(-1, size, size),
        np.frombuffer(moments, dtype=np.float64).reshape(-1, size),
        np.array(squares, dtype=np.float64),
        np.array(counts, dtype=np.int64),
    )


def summarise_stack(features: Array, rewards: Array) -> Statistics:
    """The same at one stroke, where every participant has as many rows."""
    everyone, rows = rewards.shape
    moments = np.matvec(features.mT, rewards)
    counts = np.full(everyone, rows, dtype=np.int64)
    return Statistics(features.mT @ features, moments, np.vecdot(rewards, rewards), counts)
