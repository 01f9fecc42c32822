"""The custom design: the study names its own state and reward, and reports them as numbers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from app.trial.design import Range, State
from app.trial.errors import Invalid
from app.trial.fields import Input, parse


class CustomReport(Input):
    state: dict[str, float] = Field(
        default_factory=dict, description="A decision needs every name of the protocol's `state`."
    )
    reward: float | None = Field(default=None, description="Of the previous point.")


@dataclass(frozen=True)
class Report:
    values: Mapping[str, float | None]  # in the protocol's order; None where not reported
    previous_reward: float | None

    def check_ranges(self, state: Mapping[str, Range], reward: Range) -> None:
        for name, value in self.values.items():
            _check(f"state.{name}", value, state[name])
        _check("reward", self.previous_reward, reward)

    def reward(self) -> float | None:
        return self.previous_reward

    def state(self, time_of_day: str, earlier_rewards: Sequence[float]) -> State:
        known = {name: value for name, value in self.values.items() if value is not None}
        if missing := [name for name in self.values if name not in known]:
            raise Invalid("invalid_input", f"report.state: a decision needs {', '.join(missing)}")
        return known


def complete(protocol: dict[str, Any]) -> dict[str, Any]:
    return protocol


def read_report(sent: object, state_names: Collection[str]) -> Report:
    given = parse(CustomReport, sent, "report")
    for name in given.state:
        if name not in state_names:
            raise Invalid("invalid_input", f"report.state.{name[:60]}: unknown key")
    return Report({name: given.state.get(name) for name in state_names}, given.reward)


def _check(name: str, value: float | None, allowed: Range) -> None:
    if value is not None and not allowed.min <= value <= allowed.max:
        raise Invalid(
            "invalid_input", f"report.{name}: must lie between {allowed.min:g} and {allowed.max:g}"
        )
