"""A population that is drawn from models of people, with the effect of a message varied."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from app.bandit.model import Array
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from simulator.modelled_protocol import modelled_protocol
from simulator.pilot.models import AVAILABLE, SILENT, UNAVAILABLE, Models, Person
from simulator.worlds.interface import participant_ids
from simulator.worlds.modelled_participant import (
    Leaving,
    MessageResponse,
    ModelledParticipant,
    Timeline,
)
from simulator.worlds.paper import ENVIRONMENTS

_STRONG_HABITUATION = 0.3  # in the environments that end in -high50 and -high100
_MEASURED_POINTS = 20_000  # how many points are played to measure the reward's sd
_MEASURING_SEED = 2**60  # above every seed that a trial can have


class Variation(NamedTuple):
    """How participants are to differ from their models. Sizes are in sds of the reward."""

    effect: float | None = None  # the average effect; None keeps the models' effects
    heterogeneity: float = 1.0  # multiplies the differences between people's effects
    fading: float | None = None  # the effect's half-life in days
    habituation: float = 0.0  # what a message takes from the six points after it, together
    availability: float | None = None  # the share of available points; None keeps the models'
    shape: tuple[float, ...] | None = None  # by day: the effect divided by its average
    slow_habituation: float = 0.0  # the share of the effect that a full habit takes away
    drop_out: float = 0.0  # the chance that someone leaves after a message
    reward_sd: float | None = None  # the unit of these sizes; None has it measured
    effect_spread: float = 0.0  # the sd of a further effect that each person has for themselves
    attrition: float = 0.0  # the share who leave at a random time, whatever they were sent
    has_delayed_effects: bool = True  # False drops what the models say messages do to later points

    def description(self) -> str:
        """Return a sentence for each setting that is not at its default."""
        templates = {
            "effect": "A message's standardised effect averages {:g}.",
            "heterogeneity": "People's effects differ {:g} times as much as in the models.",
            "fading": "The effect halves every {:g} days.",
            "habituation": "A message takes {:g} sd from later rewards.",
            "availability": "Availability is {:g}.",
            "slow_habituation": "A full habit takes {:g} of a message's effect.",
            "drop_out": "After a message, a person leaves with the chance {:g}.",
        }
        values = self._asdict()
        return " ".join(
            template.format(values[name])
            for name, template in templates.items()
            if values[name] != self._field_defaults[name]
        )


@dataclass(frozen=True)
class ModelledPopulation:
    """Participants who each follow the model of one person, changed by a variation.

    The last two fields come from calibration, which a given effect or habituation needs.
    """

    models: Models
    variation: Variation = field(default_factory=Variation)
    reward_sd: float = 1.0
    effect_shift: float = 0.0  # in the reward's units: added to reach the variation's effect

    def draw(
        self, environment: str, count: int, protocol: Protocol, seed: int
    ) -> list[ModelledParticipant]:
        """Draw `count` participants from the modelled people, with replacement."""
        rng = np.random.default_rng(seed)
        person_indices = rng.integers(len(self.models.people), size=count).tolist()
        return self._make_participants(person_indices, environment, protocol, rng)

    def copies_of_everyone(
        self, points: int, protocol: Protocol, seed: int
    ) -> list[ModelledParticipant]:
        """Return every modelled person equally often, in enough copies to play so many points."""
        everyone = list(range(len(self.models.people)))
        copies = math.ceil(points / (len(everyone) * protocol.last_index))
        rng = np.random.default_rng(seed)
        return self._make_participants(everyone * copies, "minimal", protocol, rng)

    def description(self) -> str:
        """Return sentences on the models' number, source and variation, for a report."""
        drawn = f"They are drawn from models of {len(self.models.people):,} people."
        return f"{drawn} {self.models.source} {self.variation.description()}".strip()

    def identity(self) -> str:
        """Return the models and the variation as text, to tell populations apart."""
        return self.models.model_dump_json() + repr(self.variation)

    def _make_participants(
        self,
        person_indices: list[int],
        environment_name: str,
        protocol: Protocol,
        rng: np.random.Generator,
    ) -> list[ModelledParticipant]:
        """Return a participant for each of these people, under the variation and environment."""
        environment = ENVIRONMENTS[environment_name]
        variation = self.variation
        people = self.models.people
        # Where a message has no effect, it has no later one either.
        has_later_effect = variation.effect != 0 and variation.has_delayed_effects

        terms = self.models.protocol.priors("advantage")
        fitted_advantages = np.array(
            [[person.advantage[term] for term in terms] for person in people]
        )
        mean_advantage = fitted_advantages.mean(axis=0)
        advantages = variation.heterogeneity * (fitted_advantages - mean_advantage)
        if variation.effect is None:  # otherwise `effect_shift` stands in for the mean
            advantages += mean_advantage
        fitted_dosage_weights = np.array([person.dosage for person in people])
        mean_dosage_weight = fitted_dosage_weights.mean()
        dosage_weights = variation.heterogeneity * (fitted_dosage_weights - mean_dosage_weight)
        if has_later_effect:
            dosage_weights += mean_dosage_weight

        effect_multiplier = environment.effect or 1.0
        shifts = effect_multiplier * self.effect_shift * _shape_by_day(variation, protocol.days)
        scales = effect_multiplier * _fading_by_day(variation, protocol.days)
        habituated_count = round(environment.habituated_share * len(person_indices))
        ids = participant_ids(len(person_indices))
        timeline = Timeline.of(self.models, protocol)
        participants = []
        for number, index in enumerate(person_indices):
            habituation = variation.habituation
            if number < habituated_count:
                habituation += _STRONG_HABITUATION / environment.tolerance
            messages_until_leaving = math.inf
            if variation.drop_out:
                # A stream of its own leaves all the other random draws as they are.
                messages_until_leaving = rng.spawn(1)[0].geometric(variation.drop_out)
            leaving = Leaving(messages_until_leaving)
            if variation.attrition:
                leaving.share_of_trial = rng.spawn(1)[0].random() / variation.attrition
            personal_effect = 0.0
            if variation.effect_spread:
                personal_effect = rng.spawn(1)[0].normal(0, variation.effect_spread)
            response = MessageResponse(
                advantage_weights=advantages[index].tolist(),
                dosage_weight=float(dosage_weights[index]) - habituation * self.reward_sd,
                shifts=(shifts + personal_effect * self.reward_sd).tolist(),
                scales=scales.tolist(),
                slow_habituation=variation.slow_habituation,
                leaving=leaving,
                level_effect_scale=variation.heterogeneity,
                heeds_recent_messages=has_later_effect,
            )
            person = _with_availability(people[index], variation.availability, rng)
            participants.append(
                ModelledParticipant(
                    ids[number], self.models, person, response, protocol, rng, timeline
                )
            )
        return participants


def calibrated_population(
    models: Models, variation: Variation, protocol: Protocol
) -> ModelledPopulation:
    """Return a population of these models that is calibrated to the variation.

    Playing them under a fair coin measures the reward's sd. The effect's shift is then chosen so
    that the average effect has the size asked for, after rewards are clipped to their range.
    """
    if variation.effect is None and not variation.habituation:
        return ModelledPopulation(models, variation)
    for_measuring = variation._replace(
        habituation=0.0,
        slow_habituation=0.0,
        drop_out=0.0,
        availability=None,
        attrition=0.0,
        effect_spread=0.0,
    )
    participants = ModelledPopulation(models, for_measuring).copies_of_everyone(
        _MEASURED_POINTS, protocol, _MEASURING_SEED
    )
    rng = np.random.default_rng(_MEASURING_SEED)
    coins = rng.integers(2, size=(len(participants), protocol.last_index))
    available = np.zeros(coins.shape, np.bool_)
    for number, participant in enumerate(participants):
        for step, coin in enumerate(coins[number].tolist()):
            available[number, step] = participant.turn().available
            participant.respond(coin if available[number, step] else 0)
    if not available.any():
        raise Invalid("invalid_input", "the models' people are never available")
    rewards = np.array([participant.rewards for participant in participants])[available]
    reward_sd = variation.reward_sd or float(rewards.std())
    population = ModelledPopulation(models, variation, reward_sd)
    if variation.effect is None:
        return population

    reward_parts = np.array([participant.reward_parts for participant in participants])
    if variation.effect_spread:
        # Evenly spread quantiles, since a sample's own mean would end up in the shift.
        quantiles = ndtri((rng.permutation(len(participants)) + 0.5) / len(participants))
        reward_parts[..., 1] += variation.effect_spread * reward_sd * quantiles[:, np.newaxis]
    without_message, effects = reward_parts[available].T
    shape_by_point = np.repeat(_shape_by_day(variation, protocol.days), len(protocol.times_of_day))
    shape = np.broadcast_to(shape_by_point, coins.shape)[available]
    low, high = protocol.reward.min, protocol.reward.max
    target_effect = variation.effect * reward_sd

    def excess_effect(shift: float) -> float:
        """Return by how much the average effect, with this shift, exceeds the target."""
        with_message = (without_message + effects + shift * shape).clip(low, high)
        return float((with_message - without_message.clip(low, high)).mean()) - target_effect

    largest_shift = 10 * (high - low)
    if excess_effect(-largest_shift) * excess_effect(largest_shift) >= 0:
        raise Invalid("invalid_input", "--effect: the reward's range leaves no room for it")
    if not target_effect and not effects.any():
        return population  # the shift is exactly 0, which a root finder would only approach
    return replace(population, effect_shift=brentq(excess_effect, -largest_shift, largest_shift))


def population_in(
    design: Protocol, component: str | None, models: Models, variation: Variation
) -> ModelledPopulation:
    """Return the calibrated population of one component of a design.

    Its models count only the days on which it has points, so a half-life is shortened to match.
    """
    protocol = modelled_protocol(design, component)
    if variation.fading:
        variation = variation._replace(fading=variation.fading * (protocol.days / design.days))
    try:
        return calibrated_population(models, variation, protocol)
    except Invalid as refusal:
        where = f", in the component {component}" if component else ""
        raise Invalid(refusal.code, refusal.detail + where) from None


def _fading_by_day(variation: Variation, days: int) -> Array:
    """Return the share of a message's effect that is left on each day."""
    return 0.5 ** (np.arange(days) / (variation.fading or np.inf))


def _shape_by_day(variation: Variation, days: int) -> Array:
    """Return the requested effect on each day, with its fading, scaled to a mean of 1."""
    shape = _fading_by_day(variation, days) * (variation.shape or 1.0)
    return np.asarray(shape / shape.mean())


def _with_availability(person: Person, share: float | None, rng: np.random.Generator) -> Person:
    """Return the person with availability redrawn at this rate, or as they are if it is None.

    Silent points stay silent.
    """
    if share is None:
        return person
    drawn = np.where(rng.random(len(person.presence)) < share, AVAILABLE, UNAVAILABLE)
    presence = (
        SILENT if old == SILENT else new
        for old, new in zip(person.presence, drawn.tolist(), strict=True)
    )
    return person.model_copy(update={"presence": "".join(presence)})
