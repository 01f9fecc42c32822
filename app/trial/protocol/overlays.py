"""Arms and components. Each lays its own keys over the study's; a key left out is inherited."""

from collections.abc import Mapping
from functools import reduce
from typing import Annotated, Any, Literal

from pydantic import Field

from app.trial.fields import WHOLE, Input
from app.trial.protocol.declaring import (
    MAX_FACTORS,
    MAX_WINDOW,
    Name,
    Needed,
    Positive,
    Probability,
    key,
    nothing_required,
)
from app.trial.protocol.factors import Factor, FactorKeys, overlaid
from app.trial.protocol.tables import Budget, RewardRange
from app.trial.schedule.points import MOST_EVENTS, Weekday
from app.trial.wording import plain, share

# The kinds of value that a study shares with its overlays.
PolicyName = Literal["rebandit", "blr", "fixed", "budget"]
Send = Literal["randomised", "never", "always"]
TimesOfDay = Annotated[list[Name], Field(max_length=24)]
Weekdays = Annotated[list[Weekday], Field(min_length=1, max_length=7), Needed(min_length=1)]
DailyCap = Annotated[int, Field(ge=0, le=MOST_EVENTS), WHOLE]
WeeklyCap = Annotated[int, Field(ge=0, le=7 * MOST_EVENTS), WHOLE]
Minutes = Annotated[float, Field(ge=0, le=7 * 24 * 60)]
EventCount = Annotated[int, Field(ge=1, le=MOST_EVENTS), WHOLE, Needed(gt=0)]
Gap = Annotated[int, Field(ge=0, le=MAX_WINDOW), WHOLE]
Kinds = Annotated[dict[Name, Positive], Field(min_length=1, max_length=100)]
OutcomeRanges = Annotated[dict[Name, RewardRange], Field(max_length=50)]


def _inherited(meaning: str = "as for a study", amendable: bool = True, **facts: Any) -> Any:
    return key(None, meaning, since=3, amendable=amendable, **facts)


class Overlay(Input):
    send: Send | None = _inherited("an arm's `never` or `always` holds for all its components")
    policy: PolicyName | None = _inherited()
    fixed_probability: Probability | None = _inherited()
    messages: Kinds | None = _inherited(amended_whole=True)
    factors: Annotated[dict[Name, FactorKeys], Field(max_length=MAX_FACTORS)] | None = _inherited()
    max_messages_per_day: DailyCap | None = _inherited("a component's own counts only its own")
    min_points_between_messages: Gap | None = _inherited("the same")
    min_minutes_between_messages: Minutes | None = _inherited("the same")
    max_messages_per_week: WeeklyCap | None = _inherited("the same")
    expires_after_minutes: Minutes | None = _inherited()
    budget: Budget | None = _inherited()
    min_minutes_between_events: Minutes | None = key(
        None, "a component's own holds beside the study's", since=4, amendable=True
    )

    def own_keys(self, *names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def stops_learning(self, factor: str) -> bool:
        """`policy = "fixed"` does, for a factor that it does not itself call learned."""
        own = (self.factors or {}).get(factor)
        return self.policy == "fixed" and not (own and own.learned)

    def words(self) -> str:
        policy = {"fixed": "a fixed probability", "budget": "a budget", None: ""}.get(
            self.policy, "a learned probability"
        )
        said = [
            {"never": "never a message", "always": "always a message"}.get(self.send or "", policy),
            self.fixed_probability is not None and f"a message at {share(self.fixed_probability)}",
            self.messages and f"the kinds {plain(self.messages)}",
            self.factors and f"its own settings for {plain(list(self.factors))}",
            self.factors == {} and "no factors",
            self.max_messages_per_day is not None
            and f"at most {self.max_messages_per_day} messages a day",
            self.min_points_between_messages
            and f"{self.min_points_between_messages} points between messages",
            self.min_minutes_between_messages
            and f"{plain(self.min_minutes_between_messages)} minutes between messages",
            self.max_messages_per_week is not None
            and f"at most {self.max_messages_per_week} messages a week",
            self.expires_after_minutes is not None
            and f"requests that expire after {plain(self.expires_after_minutes)} minutes",
            self.budget,
            self.min_minutes_between_events
            and f"{plain(self.min_minutes_between_events)} minutes between events",
        ]
        return "; ".join(str(part) for part in said if part) or "the study's settings"


class Arm(Overlay):
    share: Positive = key(1.0, "of the participants, relative to the other arms'", since=3)
    teaches: bool | None = _inherited(
        "whether the model learns from its people; by default, if its policy learns", False
    )


class Component(Overlay, json_schema_extra=nothing_required):
    times_of_day: TimesOfDay = key(..., "its points in a day; by default the study's")
    weekdays: Weekdays | None = _inherited(amendable=False)
    reward: RewardRange | None = _inherited()
    outcomes: OutcomeRanges | None = _inherited("beside the study's")
    triggered: bool = key(False, "by default the study's, unless it has `times_of_day`", since=3)
    max_points_per_day: EventCount | None = _inherited(amendable=False)
    only_after: Name | None = _inherited(
        "another component; it is unavailable unless that one's latest point had a message"
    )

    def words(self) -> str:
        said = [
            "points that events trigger"
            if self.triggered
            else f"points at {plain(self.times_of_day)}",
            self.only_after and f"messages only after one of “{self.only_after}”",
            self.weekdays and f"on {plain(self.weekdays)} only",
            super().words(),
            self.reward and f"a reward from {self.reward}",
            self.outcomes and f"the further outcomes {plain(list(self.outcomes))}",
        ]
        return "; ".join(str(part) for part in said if part)


def factors_under(factors: Mapping[str, Factor], *overlays: Overlay | None) -> dict[str, Factor]:
    return reduce(overlaid, (own.factors for own in overlays if own), dict(factors))


def keys_under(
    study: Mapping[str, Any], arm: Arm | None, component: Component | None
) -> dict[str, Any]:
    """The keys that differ from the study's."""
    keys = arm.own_keys(*Overlay.model_fields) if arm else {}
    if component:
        held = keys.get("send", study["send"]) != "randomised"
        keys |= component.own_keys(
            "policy", "fixed_probability", "budget", "messages", "reward", "expires_after_minutes"
        )
        keys |= {} if held else component.own_keys("send")
        keys["outcomes"] = study["outcomes"] | (component.outcomes or {})
    keys["factors"] = factors = factors_under(study["factors"], arm, component)
    for name in factors:
        if any(own and own.stops_learning(name) for own in (arm, component)):
            factors[name] = FactorKeys(learned=False).over(factors[name])
    if keys.get("policy") in ("fixed", "budget"):
        keys["warm_up"] = None
    if (send := keys.get("send", study["send"])) != "randomised":
        certain, warm_up = float(send == "always"), keys.get("warm_up", study["warm_up"])
        keys |= {"fixed_probability": certain, "warm_up": None}
        if warm_up and certain and any(own.learned for own in factors.values()):
            keys["warm_up"] = warm_up.model_copy(update={"probability": certain})
    return keys
