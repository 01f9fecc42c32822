"""Models of people in any design, and their JSON file."""

from statistics import fmean
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.trial.errors import Invalid
from app.trial.fields import Input
from app.trial.protocol.declaring import Name
from app.trial.protocol.new import NewProtocol
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category, StateRule

# The characters of a person's `presence`. At a silent point, the phone sends nothing at all.
AVAILABLE = "a"
UNAVAILABLE = "u"
SILENT = "-"

OutcomeKind = Literal["yes or no", "whole numbers", "any number"]
_Number = Annotated[float, Field(ge=-1e15, le=1e15)]


class Person(Input):
    """A model of one person: the weights of their reward, and their days to replay.

    `presence`, `states` and `residuals` are by decision point. A longer trial repeats them.
    """

    baseline: dict[str, _Number]  # weights, by term
    advantage: dict[str, _Number]  # weights, by term
    dosage: _Number  # the dosage's weight
    attributes: dict[str, _Number | str]
    presence: str = Field(min_length=1, pattern=f"^[{AVAILABLE}{UNAVAILABLE}{SILENT}]+$")
    states: dict[str, list[_Number] | list[str]]  # only the states that a phone reports
    residuals: list[_Number | None]  # None where the outcome is missing


class Models(Input):
    """Models of people, as `rebandit-sim build` writes them and `--user-models` reads them."""

    source: str
    component: Name | None = None  # None for a design without any, and in older files
    protocol: NewProtocol  # the people's weights are for this protocol's terms
    outcomes: OutcomeKind
    people: list[Person] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_people(self) -> Self:
        """Refuse a person whose terms, states or sequences do not fit the protocol."""
        protocol = self.protocol
        terms = set(protocol.priors("baseline")), set(protocol.priors("advantage"))
        names = set(protocol.reported_states), set(protocol.attributes)
        for number, person in enumerate(self.people):
            if (set(person.baseline), set(person.advantage)) != terms:
                raise ValueError(f"people.{number}: must have a weight for each term")
            if (set(person.states), set(person.attributes)) != names:
                raise ValueError(f"people.{number}: must have the protocol's states and attributes")
            attributes = {name: [value] for name, value in person.attributes.items()}
            for name, values in (person.states | attributes).items():
                if not all(_is_allowed(protocol.state[name], value) for value in set(values)):
                    raise ValueError(f"people.{number}: {name} has a value that it cannot have")
            lengths = set(map(len, (person.presence, person.residuals, *person.states.values())))
            if len(lengths) > 1 or len(person.presence) % len(protocol.times_of_day):
                raise ValueError(f"people.{number}: the sequences must cover the same whole days")
        return self

    def usable_share(self, availability: float | None) -> float:
        """Return the average person's share of points that are available and have an outcome.

        A given `availability` replaces the people's own, except at their silent points.
        """
        chance_available = {AVAILABLE: 1.0, UNAVAILABLE: 0.0, SILENT: 0.0}
        if availability is not None:
            chance_available |= {AVAILABLE: availability, UNAVAILABLE: availability}

        def share(person: Person) -> float:
            """Return this person's share of points that are available and have an outcome."""
            return fmean(
                0.0 if residual is None else chance_available[presence]
                for presence, residual in zip(person.presence, person.residuals, strict=True)
            )

        return fmean(share(person) for person in self.people)

    def check_compatible(self, protocol: Protocol) -> None:
        """Refuse a protocol that these people cannot report to. Its terms and settings are free."""
        for key in ("design", "times_of_day", "reward"):
            if getattr(self.protocol, key) != getattr(protocol, key):
                raise Invalid("invalid_input", f"it was built for a protocol with another {key}")
        modelled = self.protocol.reported_states | self.protocol.attributes
        for name, rule in (protocol.reported_states | protocol.attributes).items():
            is_supplied = name in modelled and modelled[name].source == rule.source
            if rule.default is None and not is_supplied:
                raise Invalid("invalid_input", f"its people have no {name}; build it again")
            if name in modelled and _category_values(modelled[name]) != _category_values(rule):
                raise Invalid(
                    "invalid_input", f"its people's {name} has other values; build it again"
                )


def _category_values(rule: StateRule) -> set[str]:
    """Return a category's values, or an empty set for any other kind of state."""
    return set(rule.values) if isinstance(rule, Category) else set()


def _is_allowed(rule: StateRule, value: float | str) -> bool:
    """Return whether the value is one of a category's, or a number for any other kind of state."""
    if isinstance(rule, Category):
        return value in rule.values
    return not isinstance(value, str)
