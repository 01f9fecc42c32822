"""What every design provides: a way to turn a report into a state and a reward."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any
from typing import Protocol as Interface

from pydantic import Field

from app.trial.fields import Frozen, Measure
from app.trial.wording import plain

State = Mapping[str, float | str]  # text is a category's value
Outcomes = Annotated[
    dict[str, Measure | None] | None, Field(description="The protocol's further outcomes, by name.")
]


class Range(Frozen):
    """The lowest and the highest value that something may have."""

    min: float
    max: float

    def __str__(self) -> str:
        return f"{plain(self.min)} to {plain(self.max)}"

    def clip(self, value: float) -> float:
        """Return the value, or the nearest bound if it lies outside the range."""
        return self.min if value < self.min else self.max if value > self.max else value


class Report(Interface):
    """A well-formed report, with its values as sent. Two that mean the same compare equal."""

    def reward(self) -> float | None:
        """Return the reward of the previous point, if the report has one."""

    def state(self, time_of_day: str, earlier_rewards: Sequence[float]) -> State:
        """Return the state values that follow from the report and the last few rewards.

        The rewards are in the order of their points.
        """

    def given(self) -> State:
        """Return the state values that the app chose, and that may therefore be out of range."""


class Design(Interface):
    """What a design's module must provide, as `custom` and `miwaves` do."""

    WORDS: str  # a sentence that describes the design for staff
    REWARDS_IN_A_STATE: int  # how many rewards back the design's own states look

    def complete(self, protocol: dict[str, Any]) -> dict[str, Any]:
        """Return an unchecked protocol, with what the design fixes or defaults filled in."""

    def read_report(self, sent: Mapping[str, Any], state_names: Collection[str]) -> Report:
        """Read a report or refuse it, passing over its unknown fields and its outcomes."""

    def unknown_fields(self, sent: Mapping[str, Any], state_names: Collection[str]) -> list[str]:
        """Return the paths of a report's fields that nothing reads, such as `state.battery`."""

    def assumed(
        self, reports: Sequence[Mapping[str, Any]], names: Collection[str]
    ) -> dict[str, Any]:
        """Make a report for a point still to come, from the latest reports, oldest first."""

    def doubts(self, sent: Mapping[str, Any]) -> list[str]:
        """Return notes on a well-formed report that may not mean what its sender thinks."""


def states_in_term(term: str) -> list[str]:
    """Split a term into the names of the states whose product it is. The intercept has none."""
    return [] if term == "intercept" else term.split(":")


def indicator(category: str, value: str) -> str:
    """Return the name of the 0/1 column for one value of a category."""
    return f"{category}[{value}]"
