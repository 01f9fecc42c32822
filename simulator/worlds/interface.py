"""What a trial needs of a simulated world: a population to draw from, and its participants."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple
from typing import Protocol as Interface

from app.trial.protocol.protocol import Protocol
from app.trial.states.design import Report, State

Levels = Mapping[str, str]  # a message's level of each factor


class Turn(NamedTuple):
    """What a participant's phone has to report at a decision point."""

    body: Mapping[str, Any]  # the report, as it is sent
    report: Report  # the same report, as the service parses it
    reward: float | None  # the previous point's reward, if it is reported
    available: bool = True
    silent: bool = False  # the phone sends no report, and is not available


class Participant(Interface):
    """A simulated person, who reports at each decision point and then responds to its action."""

    id: str
    start_date: date
    attributes: State
    actions: list[int]
    rewards: list[float]  # including those that are never reported

    def turn(self) -> Turn:
        """Return their report at the first point to which they have not yet responded."""

    def respond(self, action: int, levels: Levels | None = None) -> float | None:
        """Take the current point's action, earn its reward, and move on to the next point.

        Return the reward if it is sent at once, or None if it comes with the next turn.
        """


class Population(Interface):
    """A source of simulated participants."""

    def draw(
        self, environment: str, count: int, protocol: Protocol, seed: int
    ) -> Sequence[Participant]:
        """Return `count` new participants.

        The seed fixes who they are and their random draws, so that policies compare in pairs.
        """

    def description(self) -> str:
        """Return the sentences by which a report says who the participants are."""

    def identity(self) -> str:
        """Return a text that differs between any two populations whose participants would."""


def participant_ids(count: int) -> list[str]:
    """Return p001, p002 and so on, all of one length so that they sort as in the service."""
    width = max(len(str(count)), 3)
    return [f"p{number:0{width}}" for number in range(1, count + 1)]
