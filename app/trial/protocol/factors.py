"""A factor: something about a message that is drawn when one is sent, such as its framing."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import product
from typing import Annotated, Any

from pydantic import Field

from app.trial.fields import Input
from app.trial.protocol.declaring import Name, NonNegative, Positive, Probability, key
from app.trial.wording import plain, share

_Shares = Annotated[dict[Name, NonNegative], Field(min_length=1, max_length=100)]
_SharesBy = Annotated[
    dict[Name, Annotated[dict[Name, _Shares], Field(max_length=50)]], Field(max_length=1)
]
_Moderators = Annotated[list[str], Field(max_length=16)]


class Factor(Input):
    """Something about a message that is drawn from several levels, by shares or as learned."""

    shares: _Shares = key(..., "`{level = share}`; 0 retires a level", amendable=True)
    learned: bool = key(False, "true favours the levels that work best for each person")
    moderators: _Moderators = key(list, "terms that may change which level is best")
    exploration: Probability = key(
        0.4, "the part of the probability that always follows the shares", amendable=True
    )
    steepness: Positive = key(70.0, "how firmly the rest goes to the best, in 1/σ", amendable=True)
    sd: Positive = key(0.2, "the prior's, of each level's deviation, in σ")
    random_effect_variance: NonNegative = key(0.03, "of a deviation between people, in σ²")
    shares_by: _SharesBy = key(
        dict,
        "`{attribute = {value = {level = share}}}`: other shares for people with that value",
        amendable=True,
        since=4,
    )

    @cached_property
    def normalised_shares(self) -> dict[str, float]:
        """The shares of the levels that can be drawn, summing to 1."""
        total = math.fsum(self.shares.values())
        return {level: weight / total for level, weight in self.shares.items() if weight}

    def for_state(self, state: Mapping[str, float | str]) -> "Factor":
        """Return the factor with the shares that hold for someone in this state."""
        for attribute in self.shares_by:
            return self.by_value.get(str(state.get(attribute)), self)
        return self

    @cached_property
    def by_value(self) -> dict[str, "Factor"]:
        """The factor for each value in `shares_by`. A level that is retired stays so for all."""
        return {
            value: Factor.model_construct(
                shares={
                    level: shares.get(level, 0.0) if usual else 0.0
                    for level, usual in self.shares.items()
                }
            )
            for values in self.shares_by.values()
            for value, shares in values.items()
        }

    def weights(self) -> tuple[object, ...]:
        """Return all that the model's weights and their priors depend on, to compare factors by."""
        return list(self.shares), self.moderators, self.sd, self.random_effect_variance

    def words(self, name: str) -> Iterator[str]:
        """Yield the sentences that describe the factor for staff."""
        shares = self._shares_in_words()
        if not self.learned:
            yield f"A message's “{name}” is drawn at random: {shares}."
            for attribute, (value, factor) in product(self.shares_by, self.by_value.items()):
                yield f"If {attribute} is {value}, “{name}” is {factor._shares_in_words()}."
            return
        moderators = f", given {plain(self.moderators)}" if self.moderators else ""
        yield (
            f"It learns which “{name}” works best{moderators}. {share(self.exploration)} of the "
            f"probability always follows the shares: {shares}."
        )

    def _shares_in_words(self) -> str:
        """List the levels that can be drawn, each with its percentage."""
        return ", ".join(
            f"{level} {share(chance)}" for level, chance in self.normalised_shares.items()
        )


class FactorKeys(Input):
    """The keys with which an arm or a component changes a factor, or adds one of its own."""

    shares: _Shares | None = None
    learned: bool | None = None
    moderators: _Moderators | None = None
    exploration: Probability | None = None
    steepness: Positive | None = None
    sd: Positive | None = None
    random_effect_variance: NonNegative | None = None
    shares_by: _SharesBy | None = key(
        None, "other shares by an attribute's value", amendable=True, since=4
    )

    def over(self, inherited: Factor | None) -> Factor:
        """Return the inherited factor, if any, with these keys laid over it, and unchecked.

        A level that the inherited factor has retired stays retired.
        """
        keys: dict[str, Any] = dict(inherited or {"shares": {}})
        retired = {level for level, weight in keys["shares"].items() if not weight}
        keys |= {name: value for name, value in self if value is not None}
        keys["shares"] = {
            level: 0.0 if level in retired else weight for level, weight in keys["shares"].items()
        }
        return Factor.model_construct(**keys)


def overlaid(
    factors: Mapping[str, Factor], overrides: Mapping[str, FactorKeys]
) -> dict[str, Factor]:
    """Return the factors with an arm's or a component's keys laid over them.

    An empty table of overrides leaves no factors at all.
    """
    changed = {name: keys.over(factors.get(name)) for name, keys in overrides.items()}
    return {**factors, **changed} if overrides else {}
