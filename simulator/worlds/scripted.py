"""A participant who lives by a published world's rules, and sends each outcome at once."""

from collections.abc import Generator
from datetime import date

from app.trial.states import custom
from app.trial.states.design import State
from simulator.worlds.interface import Levels, Turn

# It yields the state at a point with the outcome of the point before, and is sent the action.
# A state of None says that the person is gone for good.
Life = Generator[tuple[State | None, float], int]

_GONE = Turn({}, custom.Report({}, None), None, available=False, silent=True)


class Scripted:
    def __init__(self, participant_id: str, start_date: date, life: Life) -> None:
        self.id, self.start_date, self._life = participant_id, start_date, life
        self.attributes: State = {}
        self.actions: list[int] = []
        self.rewards: list[float] = []
        self._state, _ = next(life)

    def turn(self) -> Turn:
        if self._state is None:
            return _GONE
        return Turn({"state": self._state}, custom.Report(self._state, None), None)

    def respond(self, action: int, levels: Levels | None = None) -> float | None:
        outcome = None
        if self._state is not None:
            self._state, outcome = self._life.send(action)
        self.actions.append(action)
        self.rewards.append(outcome or 0.0)
        return outcome
