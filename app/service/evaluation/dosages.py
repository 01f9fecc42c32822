"""The dosages of a rerun, which follow its own messages and not the real ones."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array
from app.trial.participants.situations import Situation
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.states.dosage import DOSAGE_WEIGHTS, slow_weights


class DosageChanges:
    """Keeps where a rerun's actions differ from the real ones, and moves the dosages to match.

    A dosage is linear in the actions, so the points that are not rerun need not be known.
    """

    def __init__(
        self, keys: ResolvedKeys, people: NDArray[np.intp], steps: NDArray[np.intp]
    ) -> None:
        """Make room for the points of these people, which are at these steps of theirs."""
        self._is_read = keys.learns_cost
        self._slow_weights = slow_weights(keys.wear.decay, keys.wear.window) if keys.wear else []
        self._lags = np.arange(1, max(len(DOSAGE_WEIGHTS), len(self._slow_weights)) + 1)
        last_steps = np.zeros(people.max() + 1, np.intp)
        np.maximum.at(last_steps, people, steps)
        # Everyone's steps lie in one row, with a gap before each person that no lag can cross.
        ends = np.cumsum(last_steps + len(self._lags))
        self._places = (ends - last_steps)[people] + steps - 1
        self._changes = np.zeros(ends[-1])

    def note(self, rows: NDArray[np.intp], changes: Array) -> None:
        """Note by how much the actions at these points differ from the real ones."""
        self._changes[self._places[rows]] = changes

    def applied(self, rows: NDArray[np.intp], recorded: Sequence[Situation]) -> Sequence[Situation]:
        """Return these points' recorded situations, with the dosages of the rerun."""
        if not self._is_read:
            return recorded
        earlier = self._changes[self._places[rows, np.newaxis] - self._lags]
        fast = earlier[:, : len(DOSAGE_WEIGHTS)] @ DOSAGE_WEIGHTS
        slow = earlier[:, : len(self._slow_weights)] @ self._slow_weights
        return list(map(_moved, recorded, fast.tolist(), slow.tolist()))


def _moved(situation: Situation, fast: float, slow: float) -> Situation:
    """Return the situation with its dosage and its slow dosage changed by so much."""
    state, dosage, future, slow_dosage, future_slow, send_rate, point = situation
    if slow_dosage is None or send_rate is None:
        return Situation(state, dosage + fast, future)
    return Situation(
        state, dosage + fast, future, slow_dosage + slow, future_slow, send_rate + slow, point
    )
