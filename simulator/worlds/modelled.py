"""Participants drawn from models of people, with the effect of a message varied."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from app.bandit.model import Array
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from simulator.pilot.models import AVAILABLE, SILENT, UNAVAILABLE, Models, Person
from simulator.worlds.interface import participant_ids
from simulator.worlds.modelled_participant import ModelledParticipant, Response
from simulator.worlds.paper import ENVIRONMENTS

_STRONG_HABITUATION = 0.3  # in the environments that end in -high50 and -high100
_MEASURED_POINTS = 20_000
_MEASURING_SEED = 2**60  # above every seed that a trial can have


class Variation(NamedTuple):
    """Sizes are in standard deviations of the reward."""

    effect: float | None = None  # the average; None leaves the models' own effects
    heterogeneity: float = 1.0  # it multiplies the differences between people's effects
    fading: float | None = None  # the effect's half-life in days
    habituation: float = 0.0  # what a message takes from the six points after it, together
    availability: float | None = None  # None leaves the models' own
    shape: tuple[float, ...] | None = None  # by day: the effect over its average
    slow_habituation: float = 0.0  # the share of the effect that a full habit takes
    drop_out: float = 0.0  # the chance that a message is the last that someone stays for
    reward_sd: float | None = None  # the unit of the sizes, where it is not to be measured

    def description(self) -> str:
        sentences = {
            "effect": "A message's standardised effect averages {:g}.",
            "heterogeneity": "People's effects differ {:g} times as much as in the models.",
            "fading": "The effect halves every {:g} days.",
            "habituation": "A message takes {:g} sd from later rewards.",
            "availability": "Availability is {:g}.",
            "slow_habituation": "A full habit takes {:g} of a message's effect.",
            "drop_out": "After a message, a person leaves with the chance {:g}.",
        }
        own, usual = self._asdict(), self._field_defaults
        return " ".join(
            s.format(own[key]) for key, s in sentences.items() if own[key] != usual[key]
        )


@dataclass(frozen=True)
class ModelledPopulation:
    models: Models
    variation: Variation = field(default_factory=Variation)
    reward_sd: float = 1.0  # these two are set by `varied`
    shift: float = 0.0  # in the reward's units; it gives the effect that was asked for

    def draw(
        self, environment: str, count: int, protocol: Protocol, seed: int
    ) -> list[ModelledParticipant]:
        """With replacement."""
        rng = np.random.default_rng(seed)
        chosen = rng.integers(len(self.models.people), size=count).tolist()
        return self._participants(chosen, environment, protocol, rng)

    def each_alike(self, points: int, protocol: Protocol, seed: int) -> list[ModelledParticipant]:
        """Everyone equally often, and enough of them to live through so many points."""
        people = list(range(len(self.models.people)))
        copies = math.ceil(points / (len(people) * protocol.last_index))
        return self._participants(people * copies, "minimal", protocol, np.random.default_rng(seed))

    def description(self) -> str:
        drawn = f"They are drawn from models of {len(self.models.people):,} people."
        return f"{drawn} {self.models.source} {self.variation.description()}".strip()

    def identity(self) -> str:
        return self.models.model_dump_json() + repr(self.variation)

    def _participants(
        self, chosen: list[int], environment: str, protocol: Protocol, rng: np.random.Generator
    ) -> list[ModelledParticipant]:
        world, variation, people = ENVIRONMENTS[environment], self.variation, self.models.people
        terms = self.models.protocol.priors("advantage")
        has_effect = variation.effect != 0  # otherwise a message has no later effect either
        own = np.array([[person.advantage[term] for term in terms] for person in people])
        kept = own.mean(axis=0) * (variation.effect is None)
        advantages = kept + variation.heterogeneity * (own - own.mean(axis=0))
        delayed = np.array([person.dosage for person in people])
        delayed = delayed.mean() * has_effect + variation.heterogeneity * (delayed - delayed.mean())
        fading, shape = _by_day(variation, protocol.days)
        size = world.effect or 1.0
        by_day = (size * self.shift * shape).tolist(), (size * fading).tolist()
        participants = []
        for number, (name, at) in enumerate(zip(participant_ids(len(chosen)), chosen, strict=True)):
            habituates = number < round(world.habituated_share * len(chosen))
            cost = variation.habituation + habituates * _STRONG_HABITUATION / world.tolerance
            dosage = float(delayed[at]) - cost * self.reward_sd
            # From a stream of its own, so that everyone's other luck stays as it is.
            patience = (
                rng.spawn(1)[0].geometric(variation.drop_out) if variation.drop_out else math.inf
            )
            weary = variation.slow_habituation, patience
            response = Response(
                advantages[at].tolist(),
                dosage,
                *by_day,
                *weary,
                variation.heterogeneity,
                has_effect,
            )
            person = _as_available(people[at], variation.availability, rng)
            participants.append(
                ModelledParticipant(name, self.models, person, response, protocol, rng)
            )
        return participants


def varied(models: Models, variation: Variation, protocol: Protocol) -> ModelledPopulation:
    """It measures the reward's sd, and finds the shift that gives the effect within its range."""
    fresh = variation._replace(habituation=0.0, slow_habituation=0.0, drop_out=0.0)
    plain = ModelledPopulation(models, fresh._replace(availability=None))
    if variation.effect is None and not variation.habituation:
        return replace(plain, variation=variation)
    everyone = plain.each_alike(_MEASURED_POINTS, protocol, _MEASURING_SEED)
    coins = np.random.default_rng(_MEASURING_SEED).integers(
        2, size=(len(everyone), protocol.last_index)
    )
    available = np.zeros(coins.shape, np.bool_)
    for number, participant in enumerate(everyone):
        for step, coin in enumerate(coins[number].tolist()):
            available[number, step] = participant.turn().available
            participant.respond(coin * int(available[number, step]))
    if not available.any():
        raise Invalid("invalid_input", "the models' people are never available")
    reward_sd = variation.reward_sd or float(
        np.array([one.rewards for one in everyone])[available].std()
    )
    population = replace(plain, variation=variation, reward_sd=reward_sd)
    if variation.effect is None:
        return population
    without, effects = np.array([one.moments for one in everyone])[available].T
    by_point = np.repeat(_by_day(variation, protocol.days)[1], len(protocol.times_of_day))
    shape = np.broadcast_to(by_point, coins.shape)[available]
    low, high, wanted = protocol.reward.min, protocol.reward.max, variation.effect * reward_sd

    def excess(shift: float) -> float:
        sent = (without + effects + shift * shape).clip(low, high)
        return float((sent - without.clip(low, high)).mean()) - wanted

    reach = 10 * (high - low)
    if excess(-reach) * excess(reach) >= 0:
        raise Invalid("invalid_input", "--effect: the reward's range leaves no room for it")
    is_none = not (wanted or effects.any())
    return replace(population, shift=0.0 if is_none else brentq(excess, -reach, reach))


def _by_day(variation: Variation, days: int) -> tuple[Array, Array]:
    """How much of an effect is left; and the shape of one that is asked for, with mean 1."""
    fading = 0.5 ** (np.arange(days) / (variation.fading or np.inf))
    shape = fading * (variation.shape or 1.0)
    return fading, shape / shape.mean()


def _as_available(person: Person, share: float | None, rng: np.random.Generator) -> Person:
    if share is None:
        return person
    drawn = np.where(rng.random(len(person.presence)) < share, AVAILABLE, UNAVAILABLE)
    presence = (
        own if own == SILENT else new
        for own, new in zip(person.presence, drawn.tolist(), strict=True)
    )
    return person.model_copy(update={"presence": "".join(presence)})
