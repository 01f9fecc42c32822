"""What every design provides: a way to turn a report into a state and a reward."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any
from typing import Protocol as Interface

from pydantic import Field

from app.trial.fields import Frozen, Measure
from app.trial.wording import plain

REWARDS_IN_A_STATE = 3  # the most that a design's own states look back

State = Mapping[str, float | str]  # text is a category's value
Outcomes = Annotated[
    dict[str, Measure | None] | None, Field(description="The protocol's further outcomes, by name.")
]


class Range(Frozen):
    min: float
    max: float

    def __str__(self) -> str:
        return f"{plain(self.min)} to {plain(self.max)}"

    def clip(self, value: float) -> float:
        return self.min if value < self.min else self.max if value > self.max else value


class Report(Interface):
    """A well-formed report, with its values as sent. Two that mean the same compare equal."""

    def reward(self) -> float | None:
        """The reward of the previous point, if the report has one."""

    def state(self, time_of_day: str, earlier_rewards: Sequence[float]) -> State:
        """The values that it gives, from the last few earlier rewards in their order too."""

    def given(self) -> State:
        """The state values that the app chose, and that may therefore be out of range."""


class Design(Interface):
    WORDS: str  # for staff

    def complete(self, protocol: dict[str, Any]) -> dict[str, Any]:
        """An unchecked protocol, with what the design fixes or defaults filled in."""

    def read_report(self, sent: Mapping[str, Any], state_names: Collection[str]) -> Report:
        """It passes over the fields that `unknown_fields` names, and the outcomes."""

    def unknown_fields(self, sent: Mapping[str, Any], state_names: Collection[str]) -> list[str]:
        """Their paths, such as `state.battery`."""

    def assumed(
        self, reports: Sequence[Mapping[str, Any]], names: Collection[str]
    ) -> dict[str, Any]:
        """From the latest reports, oldest first, one that stands in at a point still to come."""

    def doubts(self, sent: Mapping[str, Any]) -> list[str]:
        """Notes on a well-formed report that may not mean what its sender thinks."""


def factors(term: str) -> list[str]:
    """The state values whose product is the term."""
    return [] if term == "intercept" else term.split(":")


def indicator(category: str, value: str) -> str:
    """The name of the 0/1 column for one value of a category."""
    return f"{category}[{value}]"
