"""What the mixed model is given: a prior, its hyperparameters and the data's summary."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_CHUNK_ENTRIES = 2**15  # so that a chunk's matrices stay in the processor's cache


class Gaussian(NamedTuple):
    """A multivariate normal distribution, such as a prior or a posterior of the weights."""

    mean: Array
    covariance: Array


class Hyperparameters(NamedTuple):
    """The mixed model's variances: of a reward's noise, and of the weights between participants."""

    noise_variance: float  # σ²
    random_effects_covariance: Array  # Σu


class Statistics(NamedTuple):
    """Sufficient statistics, one entry per participant along the first axis."""

    gram: Array  # A = Σφφᵀ
    moment: Array  # B = ΣφR
    squares: Array  # c = ΣR²
    counts: NDArray[np.int64]  # n

    def for_participants(self, participants: slice | NDArray[np.intp]) -> "Statistics":
        """Return the statistics of only these participants."""
        return Statistics(
            self.gram[participants],
            self.moment[participants],
            self.squares[participants],
            self.counts[participants],
        )

    def for_features(self, features: slice) -> "Statistics":
        """Return the statistics of a regression on only these features."""
        gram = np.ascontiguousarray(self.gram[:, features, features])
        moment = np.ascontiguousarray(self.moment[:, features])
        return self._replace(gram=gram, moment=moment)

    def chunks(self) -> Iterator["Statistics"]:
        """Split the participants into chunks that fit the cache. There is one even for nobody."""
        participant_count, size = self.moment.shape
        step = _CHUNK_ENTRIES // size**2 + 1
        return (
            self.for_participants(slice(start, start + step))
            for start in range(0, max(participant_count, 1), step)
        )

    def pooled(self) -> "Statistics":
        """Sum everyone's statistics as if of one participant, which loses nothing where Σu = 0."""
        return Statistics(*(statistic.sum(axis=0, keepdims=True) for statistic in self))


def summarise(histories: Iterable[tuple[Array, Array]], size: int) -> Statistics:
    """Reduce each participant's (features, rewards) to statistics over `size` weights."""
    # Buffers that grow in place: a list of matrices and its copy would take twice the memory.
    grams = bytearray()
    moments = bytearray()
    squares = []
    counts = []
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
    """Reduce stacked features and rewards to statistics, where everyone has equally many rows."""
    participant_count, rows = rewards.shape
    moments = np.matvec(features.mT, rewards)
    counts = np.full(participant_count, rows, dtype=np.int64)
    return Statistics(features.mT @ features, moments, np.vecdot(rewards, rewards), counts)
