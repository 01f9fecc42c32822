"""The custom design: the study names its own state and reward."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from app.trial.fields import Input, Measure, StateValue, parse
from app.trial.states.design import Outcomes, State

WORDS = "The study names its own states and reward."


class CustomReport(Input):
    state: dict[str, StateValue | None] | None = Field(
        default=None, description="An available point needs each value that has no default."
    )
    reward: Measure | None = Field(default=None, description="Of the previous point.")
    outcomes: Outcomes = None


@dataclass(frozen=True)
class Report:
    values: State  # only those that were given
    previous_reward: float | None

    def reward(self) -> float | None:
        return self.previous_reward

    def state(self, time_of_day: str, earlier_rewards: Sequence[float]) -> State:
        return self.values

    def given(self) -> State:
        return self.values


def complete(protocol: dict[str, Any]) -> dict[str, Any]:
    return protocol


def read_report(sent: Mapping[str, Any], state_names: Collection[str]) -> Report:
    known = {name: sent[name] for name in ("state", "reward") if name in sent}
    if isinstance(state := known.get("state"), dict):
        known["state"] = {name: value for name, value in state.items() if name in state_names}
    given = parse(CustomReport, known, "report")
    return Report({n: v for n, v in (given.state or {}).items() if v is not None}, given.reward)


def unknown_fields(sent: Mapping[str, Any], state_names: Collection[str]) -> list[str]:
    state = sent["state"] if isinstance(sent.get("state"), dict) else ()
    unknown = [name for name in sent if name not in CustomReport.model_fields]
    return unknown + [f"state.{name}" for name in state if name not in state_names]


def assumed(reports: Sequence[Mapping[str, Any]], names: Collection[str]) -> dict[str, Any]:
    return {"state": {n: v for sent in reports for n, v in read_report(sent, names).values.items()}}


def doubts(sent: Mapping[str, Any]) -> list[str]:
    return []
