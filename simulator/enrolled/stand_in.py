"""A simulated person who takes the place of someone on a rehearsal's roster."""

import hashlib
import math
from collections import deque
from datetime import date

from app.store.dispatch.made_points import MadePoint
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import State
from simulator.correspondent import levels_shown
from simulator.planned_points import plan_points
from simulator.recruitment import Populations, draw_trial
from simulator.worlds.modelled_participant import ModelledParticipant

_SEEDS = 2**53
_DIGITS_OF_A_RANGE = 3  # a measurement resolves about a thousandth of its range


class StandIn:
    """Responds to one participant's points.

    Who they are follows from the seed and their id alone. So a later run, which shows them the
    same points again, goes on with the same person, even if the roster has grown.
    """

    def __init__(
        self,
        participant_id: str,
        start_date: date,
        attributes: State,
        populations: Populations,
        protocol: Protocol,
        seed: int,
    ) -> None:
        """Draw the person in each component, with the roster's start date and attributes."""
        self._name = f"{seed} {participant_id}"
        self._protocol = protocol
        trial = draw_trial(populations, "minimal", 1, protocol, self._number_for("person"))
        self._by_component = trial.participant_by_component(0)
        for person in self._by_component.values():
            assert isinstance(person, ModelledParticipant), "only a custom design is dispatched"
            person.take_place_of(start_date, attributes)
        self._to_come = {name: deque[int]() for name in self._by_component}  # points' indices
        for point, _ in plan_points(protocol, start_date):
            self._to_come[point.component].append(point.index)
        self.rewards: dict[int, float | None] = {}  # by point; None if they give none

    def respond_to(self, made: MadePoint, missed: float) -> float | None:
        """Earn a point's reward and return it, unless it is among the share that is missed."""
        self.rewards[made.number] = None
        person = self._by_component[made.component]
        to_come = self._to_come[made.component]
        while to_come and to_come[0] < made.number:  # these had no decision
            to_come.popleft()
            person.respond(0)
        if not to_come or to_come[0] != made.number:  # an amendment has removed its day
            return None
        to_come.popleft()
        person.respond(
            made.action, levels_shown({"action": made.action, "factors": made.factors or {}})
        )
        reward = person.turn().reward
        if reward is not None and self._number_for(f"point {made.number}") >= missed * _SEEDS:
            self.rewards[made.number] = self._as_measured(reward, made.component)
        return self.rewards[made.number]

    def next_state(self) -> State:
        """Return the states that they would report at their next point."""
        next_points = {indices[0]: name for name, indices in self._to_come.items() if indices}
        if not next_points:
            return {}
        state: State = self._by_component[next_points[min(next_points)]].turn().body["state"]
        return state

    def _as_measured(self, reward: float, component: str | None) -> float:
        """Round a reward as a device would, unless it is an answer."""
        keys = self._protocol.keys_for(None, component)
        if keys.question:
            return reward
        magnitude = math.floor(math.log10(keys.reward.max - keys.reward.min))
        return keys.reward.clip(round(reward, max(_DIGITS_OF_A_RANGE - magnitude, 0)))

    def _number_for(self, purpose: str) -> int:
        """Return a random number below `_SEEDS` that is the same in every run."""
        return int.from_bytes(hashlib.sha256(f"{self._name} {purpose}".encode()).digest()) % _SEEDS
