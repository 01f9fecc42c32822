"""A participant whose behaviour is a generator, as the published worlds' rules are written here."""

from collections.abc import Generator
from datetime import date

from app.trial.states import custom
from app.trial.states.design import State
from simulator.worlds.interface import Levels, Turn

# A script yields the state at a point with the previous point's reward, and is sent the action.
# A state of None says that the person has left for good.
Script = Generator[tuple[State | None, float], int]

_SILENT_TURN = Turn({}, custom.Report({}, None), None, available=False, silent=True)


class ScriptedParticipant:
    """A participant who follows a script, and sends each reward at once."""

    def __init__(self, participant_id: str, start_date: date, script: Script) -> None:
        """Run the script up to its first state."""
        self.id = participant_id
        self.start_date = start_date
        self.attributes: State = {}
        self.actions: list[int] = []
        self.rewards: list[float] = []
        self._script = script
        self._state, _ = next(script)

    def turn(self) -> Turn:
        """Return the current point's state, or a silent turn once the participant has left."""
        if self._state is None:
            return _SILENT_TURN
        return Turn({"state": self._state}, custom.Report(self._state, None), None)

    def respond(self, action: int, levels: Levels | None = None) -> float | None:
        """Take the action, and return its reward. After leaving, return None and count it as 0."""
        reward = None
        if self._state is not None:
            self._state, reward = self._script.send(action)
        self.actions.append(action)
        self.rewards.append(reward or 0.0)
        return reward
