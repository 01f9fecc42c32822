"""The MiWaves design: how a phone's report becomes a reward and a state."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from app.trial.fields import Input, parse, whole
from app.trial.states.design import REWARDS_IN_A_STATE, Outcomes, State, factors

WORDS = "The app reports a survey twice a day, as in the MiWaves study."
_FIXED: dict[str, Any] = {"times_of_day": ["morning", "evening"], "reward": {"min": 0, "max": 3}}
_STATE = {name: {"min": 0, "max": 1} for name in ("engaged", "evening", "no_cannabis")}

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
# A state seldom changes an effect by as much as the effect's own size, so those sds are smaller.
_RECOMMENDED_PRIORS = DEFAULT_PRIORS | {
    "advantage": {
        term: {"mean": 0.0, "sd": sd if term == "intercept" else round(sd / 3, 2)}
        for term, (_, _, sd) in _PRIORS.items()
    }
}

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
    hours: list[Any] = list(map(whole, value if isinstance(value, list) else [value]))
    if all(hour in (0, 1) for hour in hours) and len(set(hours)) < len(hours):
        raise ValueError("hours are expected, such as [14, 15], and not a 0 or 1 for each hour")
    if any(type(hour) is not int or hour not in range(24) for hour in hours):
        raise ValueError('must be hours from 0 to 23, true, false, null or "NA"')
    if len(set(hours)) < len(hours):
        raise ValueError("must not list an hour twice")
    return frozenset(hours) or False


_Hour = Annotated[int, Field(ge=0, le=23)]


class MiWavesReport(Input):
    """What happened since the previous decision point."""

    finished_ema: bool = Field(description="The participant finished the survey.")
    app_use_flag: bool = Field(description="The participant used the app.")
    activity_question_response: Annotated[
        bool | None, PlainValidator(_answer, json_schema_input_type=bool | Literal["NA"] | None)
    ] = None
    cannabis_use: Annotated[
        frozenset[int] | bool | None,
        PlainValidator(
            _use, json_schema_input_type=list[_Hour] | _Hour | bool | Literal["NA"] | None
        ),
    ] = Field(default=None, description="The distinct hours of use; empty for none.")
    outcomes: Outcomes = None

    def given(self) -> State:
        return {}

    def reward(self) -> float:
        if self.finished_ema:
            return 3.0 if self.activity_question_response else 2.0
        return 1.0 if self.app_use_flag else 0.0

    def state(self, time_of_day: str, earlier_rewards: Sequence[float]) -> State:
        recent = earlier_rewards[-REWARDS_IN_A_STATE:]
        return {
            "engaged": int(bool(recent) and sum(recent) >= _ENGAGED_REWARD * len(recent)),
            "evening": int(time_of_day == "evening"),
            "no_cannabis": int(self.finished_ema and self.cannabis_use is False),
        }


def complete(protocol: dict[str, Any]) -> dict[str, Any]:
    """A study may add states that the service computes, and terms that use them."""
    state = protocol.get("state", {})
    computed = {
        name: rule
        for name, rule in (state.items() if isinstance(state, dict) else ())
        if isinstance(rule, dict) and "from" in rule and name not in _STATE
    }
    fixed = _FIXED | {"state": _STATE | computed}
    given = protocol | {"state": _STATE | state if isinstance(state, dict) else state}
    for key, value in fixed.items():
        if given.get(key, value) != value:
            raise ValueError(f'{key}: the MiWaves design fixes it; set design = "custom"')
    defaults = DEFAULT_PRIORS if protocol.get("preset", "paper") == "paper" else _RECOMMENDED_PRIORS
    priors = {
        key: _with_defaults(key, own, protocol.get(key, {}), computed)
        for key, own in defaults.items()
    }
    return protocol | fixed | priors


def read_report(sent: Mapping[str, Any], state_names: Collection[str]) -> MiWavesReport:
    known = MiWavesReport.model_fields.keys() - {"outcomes"}
    return parse(MiWavesReport, {name: sent[name] for name in sent if name in known}, "report")


def unknown_fields(sent: Mapping[str, Any], state_names: Collection[str]) -> list[str]:
    return [name for name in sent if name not in MiWavesReport.model_fields]


def assumed(reports: Sequence[Mapping[str, Any]], names: Collection[str]) -> dict[str, Any]:
    last = reports[-1] if reports else {"finished_ema": False, "app_use_flag": False}
    return {n: last[n] for n in ("finished_ema", "app_use_flag", "cannabis_use") if n in last}


def doubts(sent: Mapping[str, Any]) -> list[str]:
    use = sent.get("cannabis_use")
    if isinstance(use, bool) or use not in (0, 1):
        return []
    return [f"cannabis_use: {use} was read as use at {use:02.0f}:00. For no use, send false or []."]


def _with_defaults(
    key: str, defaults: Mapping[str, Any], given: object, computed: Collection[str]
) -> object:
    if not isinstance(given, dict):
        return given  # the protocol's own check names the problem
    filled: dict[str, Any] = dict(defaults)
    for term, prior in given.items():
        if term not in filled and not any(
            n.partition("[")[0] in computed or n in computed for n in factors(term)
        ):
            raise ValueError(
                f"{key}: unknown term {term[:60]!r}; the terms are {', '.join(_PRIORS)}, "
                "and those with a computed state"
            )
        filled[term] = filled.get(term, {}) | prior if isinstance(prior, dict) else prior
    return filled
