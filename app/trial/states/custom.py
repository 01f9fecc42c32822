"""The custom design: the study names its own state and reward."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from app.trial.fields import Input, Measure, StateValue, parse
from app.trial.states.design import Outcomes, State

WORDS = "The study names its own states and reward."
REWARDS_IN_A_STATE = 0


class CustomReport(Input):
    """What the app reports at a decision point of a study with a custom design."""

    state: dict[str, StateValue | None] | None = Field(
        default=None, description="An available point needs each value that has no default."
    )
    reward: Measure | None = Field(default=None, description="Of the previous point.")
    outcomes: Outcomes = None


@dataclass(frozen=True)
class Report:
    """A custom design's report, once it is read."""

    values: State  # only the states for which the app sent a value
    previous_reward: float | None

    def reward(self) -> float | None:
        """Return the reward of the previous point, if the app sent one."""
        return self.previous_reward

    def state(self, time_of_day: str, earlier_rewards: Sequence[float]) -> State:
        """Return the state values as sent. This design derives none."""
        return self.values

    def given(self) -> State:
        """Return the state values that the app sent."""
        return self.values


def complete(protocol: dict[str, Any]) -> dict[str, Any]:
    """Return the unchecked protocol as it is, since this design fixes nothing."""
    return protocol


def read_report(sent: Mapping[str, Any], state_names: Collection[str]) -> Report:
    """Read a report's reward and its values for these states, or refuse it as malformed."""
    fields = {name: sent[name] for name in ("state", "reward") if name in sent}
    if isinstance(state := fields.get("state"), dict):
        fields["state"] = {name: value for name, value in state.items() if name in state_names}
    report = parse(CustomReport, fields, "report")
    values = {name: value for name, value in (report.state or {}).items() if value is not None}
    return Report(values, report.reward)


def unknown_fields(sent: Mapping[str, Any], state_names: Collection[str]) -> list[str]:
    """Return the paths of a report's unknown fields, and of its states that are not named."""
    state = sent["state"] if isinstance(sent.get("state"), dict) else ()
    unknown = [name for name in sent if name not in CustomReport.model_fields]
    return unknown + [f"state.{name}" for name in state if name not in state_names]


def assumed(reports: Sequence[Mapping[str, Any]], names: Collection[str]) -> dict[str, Any]:
    """Make a report with each named state's latest value in these reports, oldest first."""
    state: dict[str, float | str] = {}
    for sent in reversed(reports):
        if len(state) == len(names):
            break
        state = {**read_report(sent, names).values, **state}
    return {"state": state}


def doubts(sent: Mapping[str, Any]) -> list[str]:
    """Return no notes, since a custom report can be read in only one way."""
    return []
