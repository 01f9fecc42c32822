"""What a trial needs of a world: a population to draw from, and its participants."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple
from typing import Protocol as Interface

from app.trial.protocol.protocol import Protocol
from app.trial.states.design import Report, State

Levels = Mapping[str, str]  # of a message, by factor


class Turn(NamedTuple):
    """What the phone has to tell at a decision point."""

    body: Mapping[str, Any]  # the report, as it is sent
    report: Report  # as the service reads it
    reward: float | None  # of the point before, if that is known
    available: bool = True
    silent: bool = False  # the phone sends no report, and is not available


class Participant(Interface):
    id: str
    start_date: date
    attributes: State
    actions: list[int]
    rewards: list[float]  # the unreported ones too

    def turn(self) -> Turn:
        """At the first point to which they have not yet responded."""

    def respond(self, action: int, levels: Levels | None = None) -> float | None:
        """Returns the reward if it is sent at once, and not with the next turn."""


class Population(Interface):
    """Where participants come from."""

    def draw(
        self, environment: str, count: int, protocol: Protocol, seed: int
    ) -> Sequence[Participant]:
        """A seed fixes who they are and their luck, so that policies compare in pairs."""

    def description(self) -> str:
        """For a report."""

    def identity(self) -> str:
        """It differs wherever the participants would."""


def participant_ids(count: int) -> list[str]:
    """They have one length, so that they sort as the service sorts them."""
    width = max(len(str(count)), 3)
    return [f"p{number:0{width}}" for number in range(1, count + 1)]
