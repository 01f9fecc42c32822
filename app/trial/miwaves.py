"""The MiWaves design: how a phone's report becomes a reward and a state."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from app.trial.design import Range, State
from app.trial.fields import Input, parse

_FIXED = {
    "times_of_day": ["morning", "evening"],
    "state": {name: {"min": 0, "max": 1} for name in ("engaged", "evening", "no_cannabis")},
    "reward": {"min": 0, "max": 3},
}

# term: (baseline mean, baseline sd, advantage sd). The order is the order of the weights.
_PRIORS = {
    "intercept": (2.12, 0.78, 0.27),
    "engaged": (0.0, 0.38, 0.33),
    "evening": (0.0, 0.62, 0.30),
    "no_cannabis": (-0.69, 0.98, 0.32),
    "engaged:evening": (0.0, 0.16, 0.10),
    "evening:no_cannabis": (0.0, 0.16, 0.10),
    "engaged:no_cannabis": (0.0, 0.10, 0.10),
    "engaged:evening:no_cannabis": (0.0, 0.10, 0.10),
}
DEFAULT_PRIORS = {
    "baseline": {term: {"mean": mean, "sd": sd} for term, (mean, sd, _) in _PRIORS.items()},
    "advantage": {term: {"mean": 0.0, "sd": sd} for term, (_, _, sd) in _PRIORS.items()},
}

_ENGAGEMENT_WINDOW = 3
_ENGAGED_REWARD = 2


def _answer(value: object) -> bool | None:
    if value is None or value == "NA":
        return None
    if not isinstance(value, bool):
        raise ValueError('must be true, false, null or "NA"')
    return value


def _use(value: object) -> frozenset[int] | bool | None:
    if value is None or value == "NA":
        return None
    if isinstance(value, bool):
        return value
    if not isinstance(value, list) or any(type(h) is not int or not 0 <= h <= 23 for h in value):
        raise ValueError('must be a list of hours from 0 to 23, true, false, null or "NA"')
    if len(set(value)) < len(value):
        raise ValueError("must not list an hour twice")
    return frozenset(value) or False


_Hours = list[Annotated[int, Field(ge=0, le=23)]]


class MiWavesReport(Input):
    """What happened since the previous decision point."""

    finished_ema: bool = Field(description="The participant finished the survey.")
    app_use_flag: bool = Field(description="The participant used the app.")
    activity_question_response: Annotated[
        bool | None, PlainValidator(_answer, json_schema_input_type=bool | Literal["NA"] | None)
    ] = None
    cannabis_use: Annotated[
        frozenset[int] | bool | None,
        PlainValidator(_use, json_schema_input_type=_Hours | bool | Literal["NA"] | None),
    ] = Field(default=None, description="The distinct hours of use; empty for none.")

    def check_ranges(self, state: Mapping[str, Range], reward: Range) -> None:
        """The design fixes them, and no report can leave them."""

    def reward(self) -> float:
        if self.finished_ema:
            return 3.0 if self.activity_question_response else 2.0
        return 1.0 if self.app_use_flag else 0.0

    def state(self, time_of_day: str, earlier_rewards: Sequence[float]) -> State:
        recent = earlier_rewards[-_ENGAGEMENT_WINDOW:]
        return {
            "engaged": int(bool(recent) and sum(recent) >= _ENGAGED_REWARD * len(recent)),
            "evening": int(time_of_day == "evening"),
            "no_cannabis": int(self.finished_ema and self.cannabis_use is False),
        }


def complete(protocol: dict[str, Any]) -> dict[str, Any]:
    for key, value in _FIXED.items():
        if protocol.get(key, value) != value:
            raise ValueError(f'{key}: the MiWaves design fixes it; set design = "custom"')
    priors = {key: _with_defaults(key, protocol.get(key, {})) for key in DEFAULT_PRIORS}
    return protocol | _FIXED | priors


def read_report(sent: object, state_names: Collection[str]) -> MiWavesReport:
    return parse(MiWavesReport, sent, "report")


def _with_defaults(key: str, given: object) -> object:
    if not isinstance(given, dict):
        return given  # the protocol's own check names the problem
    filled: dict[str, Any] = dict(DEFAULT_PRIORS[key])
    for term, prior in given.items():
        if term not in filled:
            raise ValueError(
                f"{key}: unknown term {term[:60]!r}; the terms are {', '.join(filled)}"
            )
        filled[term] = filled[term] | prior if isinstance(prior, dict) else prior
    return filled
