"""Models of people in any design, and their JSON file."""

from statistics import fmean
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.trial.errors import Invalid
from app.trial.fields import Input
from app.trial.protocol.new import NewProtocol
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category, StateRule

AVAILABLE, UNAVAILABLE, SILENT = "a", "u", "-"

OutcomeKind = Literal["yes or no", "whole numbers", "any number"]
_Number = Annotated[float, Field(ge=-1e15, le=1e15)]


class Person(Input):
    """The sequences are by decision point. A longer trial repeats them."""

    baseline: dict[str, _Number]  # weights, by term
    advantage: dict[str, _Number]
    dosage: _Number
    attributes: dict[str, _Number | str]
    presence: str = Field(min_length=1, pattern=f"^[{AVAILABLE}{UNAVAILABLE}{SILENT}]+$")
    states: dict[str, list[_Number] | list[str]]  # the reported ones
    residuals: list[_Number | None]  # None where the outcome is missing


class Models(Input):
    source: str
    protocol: NewProtocol  # whose terms they follow
    outcomes: OutcomeKind
    people: list[Person] = Field(min_length=1)

    @model_validator(mode="after")
    def _shaped(self) -> Self:
        protocol = self.protocol
        terms = set(protocol.priors("baseline")), set(protocol.priors("advantage"))
        names = set(protocol.reported_states), set(protocol.attributes)
        for number, person in enumerate(self.people):
            lengths = set(map(len, (person.presence, person.residuals, *person.states.values())))
            if (set(person.baseline), set(person.advantage)) != terms:
                raise ValueError(f"people.{number}: must have a weight for each term")
            if (set(person.states), set(person.attributes)) != names:
                raise ValueError(f"people.{number}: must have the protocol's states and attributes")
            given = person.states | {name: [value] for name, value in person.attributes.items()}
            for name, values in given.items():
                if not all(_fits(protocol.state[name], value) for value in set(values)):
                    raise ValueError(f"people.{number}: {name} has a value that it cannot have")
            if len(lengths) > 1 or lengths.pop() % len(protocol.times_of_day):
                raise ValueError(f"people.{number}: the sequences must cover the same whole days")
        return self

    def usable_share(self, availability: float | None) -> float:
        """Of the points, those that are available and have an outcome."""
        chance = {AVAILABLE: 1.0, UNAVAILABLE: 0.0, SILENT: 0.0}
        if availability is not None:
            chance |= {AVAILABLE: availability, UNAVAILABLE: availability}
        return fmean(
            fmean(
                chance[mark] * (own is not None)
                for mark, own in zip(p.presence, p.residuals, strict=True)
            )
            for p in self.people
        )

    def check_serves(self, protocol: Protocol) -> None:
        """Another protocol may have other terms and settings, if these people can report to it."""
        own = self.protocol
        for key in ("design", "times_of_day", "reward"):
            if getattr(own, key) != getattr(protocol, key):
                raise Invalid("invalid_input", f"it was built for a protocol with another {key}")
        given = own.reported_states | own.attributes
        for name, rule in (protocol.reported_states | protocol.attributes).items():
            if rule.default is None and (name not in given or given[name].source != rule.source):
                raise Invalid("invalid_input", f"its people have no {name}; build it again")
            if name in given and _values(given[name]) != _values(rule):
                raise Invalid(
                    "invalid_input", f"its people's {name} has other values; build it again"
                )


def _values(rule: StateRule) -> set[str]:
    return set(rule.values if isinstance(rule, Category) else ())


def _fits(rule: StateRule, value: float | str) -> bool:
    return value in _values(rule) if isinstance(rule, Category) else not isinstance(value, str)
