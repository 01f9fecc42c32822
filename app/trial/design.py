"""What every design provides: a way to turn a report into a state and a reward."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any
from typing import Protocol as Interface

from app.trial.fields import Frozen

State = Mapping[str, float]


class Range(Frozen):
    min: float
    max: float


class Report(Interface):
    """A checked report. Two that mean the same compare equal."""

    def check_ranges(self, state: Mapping[str, Range], reward: Range) -> None:
        """Only for a new report: the ranges may have been amended since one was stored."""

    def reward(self) -> float | None:
        """The reward of the previous point, if the report has one."""

    def state(self, time_of_day: str, earlier_rewards: Sequence[float]) -> State:
        """The state of this point, given the rewards of earlier points in their order."""


class Design(Interface):
    def complete(self, protocol: dict[str, Any]) -> dict[str, Any]:
        """An unchecked protocol, with what the design fixes or defaults filled in."""

    def read_report(self, sent: object, state_names: Collection[str]) -> Report: ...


def factors(term: str) -> list[str]:
    """The state values whose product is the term."""
    return [] if term == "intercept" else term.split(":")
