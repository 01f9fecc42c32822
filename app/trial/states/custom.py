"""The custom design: the study names its own state and reward, and reports them as numbers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from app.trial.errors import Invalid
from app.trial.fields import Input, parse
from app.trial.states.design import State

WORDS = "The study names its own states and reward."


class CustomReport(Input):
    state: dict[str, float | None] | None = Field(
        default=None, description="An available point needs each value that has no default."
    )
    reward: float | None = Field(default=None, description="Of the previous point.")


@dataclass(frozen=True)
class Report:
    values: State  # only those that were given
    previous_reward: float | None

    def reward(self) -> float | None:
        return self.previous_reward

    def state(self, time_of_day: str, earlier_rewards: Sequence[float]) -> State:
        return self.values

    def numbers(self) -> State:
        return self.values


def complete(protocol: dict[str, Any]) -> dict[str, Any]:
    return protocol


def read_report(sent: object, state_names: Collection[str]) -> Report:
    given = parse(CustomReport, sent, "report")
    state = given.state or {}
    for name in state:
        if name not in state_names:
            cause = "unknown key, or a value that the service computes"
            raise Invalid("invalid_input", f"report.state.{name[:60]}: {cause}")
    return Report({name: v for name, v in state.items() if v is not None}, given.reward)


def doubts(sent: Mapping[str, Any]) -> list[str]:
    return []
