"""The MiWaves design: how a phone's report becomes a reward and a state."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from app.trial.fields import Input, int_if_whole, parse
from app.trial.states.design import Outcomes, State, states_in_term

WORDS = "The app reports a survey twice a day, as in the MiWaves study."
REWARDS_IN_A_STATE = 3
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

_ENGAGED_REWARD = 2  # the mean of the recent rewards from which a participant is engaged


def _read_answer(value: object) -> bool | None:
    """Read a survey's yes or no. An unanswered question, null or "NA", gives None."""
    if value is None or value == "NA":
        return None
    if not isinstance(value, bool):
        raise ValueError('must be true, false, null or "NA"')
    return value


def _read_cannabis_use(value: object) -> frozenset[int] | bool | None:
    """Read `cannabis_use` as a set of hours, true, false (as for no hours), or None if unknown."""
    if value is None or value == "NA":
        return None
    if isinstance(value, bool):
        return value
    hours: list[Any] = list(map(int_if_whole, value if isinstance(value, list) else [value]))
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
        bool | None,
        PlainValidator(_read_answer, json_schema_input_type=bool | Literal["NA"] | None),
    ] = None
    cannabis_use: Annotated[
        frozenset[int] | bool | None,
        PlainValidator(
            _read_cannabis_use,
            json_schema_input_type=list[_Hour] | _Hour | bool | Literal["NA"] | None,
        ),
    ] = Field(default=None, description="The distinct hours of use; empty for none.")
    outcomes: Outcomes = None

    def given(self) -> State:
        """Return no values, since this design derives all its states."""
        return {}

    def reward(self) -> float:
        """Score the engagement: 1 for using the app, 2 for the survey, 3 with a yes in it."""
        if self.finished_ema:
            return 3.0 if self.activity_question_response else 2.0
        return 1.0 if self.app_use_flag else 0.0

    def state(self, time_of_day: str, earlier_rewards: Sequence[float]) -> State:
        """Derive the three 0/1 states from the survey, the time of day and the last rewards."""
        recent = earlier_rewards[-REWARDS_IN_A_STATE:]
        return {
            "engaged": int(bool(recent) and sum(recent) >= _ENGAGED_REWARD * len(recent)),
            "evening": int(time_of_day == "evening"),
            "no_cannabis": int(self.finished_ema and self.cannabis_use is False),
        }


def complete(protocol: dict[str, Any]) -> dict[str, Any]:
    """Return an unchecked protocol, with the design's times, reward, states and priors.

    It raises ValueError if the protocol changes what the design fixes. A study may add states that
    the service computes, and terms that use them.
    """
    state = protocol.get("state", {})
    computed = {
        name: rule
        for name, rule in (state.items() if isinstance(state, dict) else ())
        if isinstance(rule, dict) and "from" in rule and name not in _STATE
    }
    fixed = _FIXED | {"state": _STATE | computed}
    written = protocol | {"state": _STATE | state if isinstance(state, dict) else state}
    for key, value in fixed.items():
        if written.get(key, value) != value:
            raise ValueError(f'{key}: the MiWaves design fixes it; set design = "custom"')
    defaults = DEFAULT_PRIORS if protocol.get("preset", "paper") == "paper" else _RECOMMENDED_PRIORS
    priors = {
        key: _priors_with_defaults(key, default_priors, protocol.get(key, {}), computed)
        for key, default_priors in defaults.items()
    }
    return protocol | fixed | priors


def read_report(sent: Mapping[str, Any], state_names: Collection[str]) -> MiWavesReport:
    """Read a report's survey fields, or refuse it as malformed."""
    field_names = MiWavesReport.model_fields.keys() - {"outcomes"}
    return parse(
        MiWavesReport, {name: sent[name] for name in sent if name in field_names}, "report"
    )


def unknown_fields(sent: Mapping[str, Any], state_names: Collection[str]) -> list[str]:
    """Return the names of a report's fields that a MiWaves report does not have."""
    return [name for name in sent if name not in MiWavesReport.model_fields]


def assumed(reports: Sequence[Mapping[str, Any]], names: Collection[str]) -> dict[str, Any]:
    """Make a report that repeats the last one's answers, or that shows no activity if none came."""
    last = reports[-1] if reports else {"finished_ema": False, "app_use_flag": False}
    return {
        name: last[name]
        for name in ("finished_ema", "app_use_flag", "cannabis_use")
        if name in last
    }


def doubts(sent: Mapping[str, Any]) -> list[str]:
    """Return a note if `cannabis_use` is 0 or 1, which is read as an hour and not as no or yes."""
    use = sent.get("cannabis_use")
    if isinstance(use, bool) or use not in (0, 1):
        return []
    return [f"cannabis_use: {use} was read as use at {use:02.0f}:00. For no use, send false or []."]


def _priors_with_defaults(
    key: str, defaults: Mapping[str, Any], written: object, computed: Collection[str]
) -> object:
    """Lay the priors written for `baseline` or `advantage` over the design's defaults.

    A term that the design lacks raises ValueError, unless it uses one of the `computed` states.
    """
    if not isinstance(written, dict):
        return written  # the protocol's own check names the problem
    filled: dict[str, Any] = dict(defaults)
    for term, prior in written.items():
        if term not in filled and not any(
            name.partition("[")[0] in computed or name in computed for name in states_in_term(term)
        ):
            raise ValueError(
                f"{key}: unknown term {term[:60]!r}; the terms are {', '.join(_PRIORS)}, "
                "and those with a computed state"
            )
        filled[term] = filled.get(term, {}) | prior if isinstance(prior, dict) else prior
    return filled
