"""A stage: a further randomisation of those who qualify, as in a SMART."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, ConfigDict, Field

from app.trial.fields import Input, StateValue
from app.trial.protocol.declaring import Days, Name, Number, key
from app.trial.protocol.overlays import MOST_ARMS, Arm, ArmNames
from app.trial.wording import plain, share, words

MOST_STAGES = 4


def _check_stage_name(name: str) -> str:
    """Refuse a name that could not stand in a route's path."""
    if "/" in name or not name.strip("."):
        raise ValueError("must have no '/', and more than dots")
    return name


StageName = Annotated[Name, AfterValidator(_check_stage_name)]


class Condition(Input):
    """What the latest value of a state or an attribute must be."""

    model_config = ConfigDict(serialize_by_alias=True)

    below: Number | None = key(None, "the value is less than this")
    at_least: Number | None = key(None, "the value is this or more")
    equals: Annotated[StateValue | None, Field(alias="is")] = key(None, "the value is this")

    def holds_for(self, value: float | str) -> bool:
        """Whether the value meets every part of the condition."""
        if isinstance(value, str):
            return value == plain(self.equals)
        return (
            (self.below is None or value < self.below)
            and (self.at_least is None or value >= self.at_least)
            and self.equals in (None, value)
        )

    def __str__(self) -> str:
        parts = {"at least ": self.at_least, "below ": self.below, "": self.equals}
        return " and ".join(
            wording + plain(value) for wording, value in parts.items() if value is not None
        )


class Stage(Input):
    """A further randomisation. The arm that it draws is laid over the participant's first arm."""

    among: ArmNames | None = key(
        None, "the first arms whose people can be drawn; by default all", amendable="further arms"
    )
    day: Days | None = key(None, "it is drawn as this day begins; without one, on request")
    when: Annotated[dict[Name, Condition], Field(max_length=16)] = key(
        dict, "`{name = {below, at_least, is}}`: what a state's or attribute's latest value must be"
    )
    arms: Annotated[dict[Name, Arm], Field(max_length=MOST_ARMS)] = key(
        ..., "`{name = {share, …}}`: as for the study's arms", amendable=True
    )

    def takes(self, arm: str | None) -> bool:
        """Whether people in this first arm can be drawn."""
        return self.among is None or arm in self.among

    def words(self, name: str) -> Iterator[str]:
        """Yield the sentences that describe the stage and its arms for staff."""
        moment = f"as day {self.day} begins" if self.day else "on request"
        who = f"people in {plain(self.among)}" if self.among else "anyone"
        conditions = [f"whose {words(state)} is {needed}" for state, needed in self.when.items()]
        yield (
            f"The stage “{name}” is drawn {moment}, for {who} {' and '.join(conditions)}".strip()
            + "."
        )
        total = sum(arm.share for arm in self.arms.values())
        for arm_name, arm in self.arms.items():
            yield (
                f"Its arm “{arm_name}” has {share(arm.share, total)} of those drawn, and "
                f"{arm.words()}."
            )


class Pathway(NamedTuple):
    """A participant's first arm, and their arm in each stage that they were drawn in."""

    arm: str | None = None
    stages: tuple[tuple[str, str], ...] = ()  # pairs of a stage and its arm, sorted

    @classmethod
    def of(cls, arm: str | None, stages: Mapping[str, str | None] | None) -> "Pathway":
        """Make one from arms by stage, where None stands for not having qualified."""
        drawn = ((stage, name) for stage, name in (stages or {}).items() if name)
        return cls(arm, tuple(sorted(drawn)))

    def __str__(self) -> str:
        return ", then ".join(filter(None, [self.arm, *(name for _, name in self.stages)]))


def whole_shares(shares: Mapping[str, float]) -> dict[str, int]:
    """Return the shares above 0 as the smallest whole numbers: 0.6 and 0.4 give 3 and 2."""
    exact = {name: Fraction(repr(value)) for name, value in shares.items() if value}
    scale = math.lcm(*(value.denominator for value in exact.values()))
    common = math.gcd(*(int(value * scale) for value in exact.values()))
    return {name: int(value * scale) // common for name, value in exact.items()}
