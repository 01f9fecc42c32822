"""The six worlds in which a design is rehearsed, and the assumptions that they rest on."""

from collections.abc import Mapping
from statistics import fmean
from typing import NamedTuple

from app.trial.protocol.protocol import Protocol
from simulator.modelled_protocol import modelled_protocol
from simulator.pilot.building import from_priors
from simulator.pilot.models import Models
from simulator.worlds.modelled import ModelledPopulation, Variation, population_in

NO_EFFECT = "no-effect"
HOPED_FOR = "hoped-for"
HARMFUL = "harmful"
TITLES = {
    NO_EFFECT: "No effect",
    HOPED_FOR: "The hoped-for effect",
    HARMFUL: "A harmful effect",
    "wears-off": "An effect that wears off",
    "people-differ": "People who differ",
    "drop-out": "People who drop out",
}
SPREAD = 2.0  # where people differ: the sd of their effects, as a multiple of the average effect

World = dict[str | None, ModelledPopulation]  # by component


class Assumptions(NamedTuple):
    """What the team assumes of its participants."""

    effects: Mapping[str | None, float]  # by component: the hoped-for one, in sds of its reward
    half_life: float  # in days, of an effect that wears off
    leaving: float  # the share who drop out, in the world where some do
    habituation: float  # what a message takes from the next six rewards, wherever it has an effect
    availability: float | None  # the share of available points; None keeps the models'


def build_worlds(
    protocol: Protocol, pilots: Mapping[str | None, Models], assumptions: Assumptions
) -> dict[str, World]:
    """Return each world's people. A component without a pilot gets those of its priors."""
    worlds: dict[str, World] = {name: {} for name in TITLES}
    for component in protocol.schedule.components:
        models = pilots.get(component) or from_priors(modelled_protocol(protocol, component))
        variations = _variations(assumptions, assumptions.effects[component], protocol.days)
        # All worlds use the sd without any effect, so that their sizes mean the same.
        null = population_in(protocol, component, models, variations[NO_EFFECT])
        worlds[NO_EFFECT][component] = null
        for name in TITLES.keys() - {NO_EFFECT}:
            in_same_units = variations[name]._replace(reward_sd=null.reward_sd)
            worlds[name][component] = population_in(protocol, component, models, in_same_units)
    return worlds


def _variations(assumptions: Assumptions, effect: float, days: int) -> dict[str, Variation]:
    """Return how each world varies a component's models, given its hoped-for effect."""
    hoped_for = Variation(
        effect=effect,
        heterogeneity=0.0,
        habituation=assumptions.habituation,
        availability=assumptions.availability,
        has_delayed_effects=False,
    )
    half_life = assumptions.half_life
    share_left = fmean(0.5 ** (day / half_life) for day in range(days))  # on average
    return {
        NO_EFFECT: hoped_for._replace(effect=0.0, habituation=0.0),
        HOPED_FOR: hoped_for,
        HARMFUL: hoped_for._replace(effect=-effect),
        "wears-off": hoped_for._replace(effect=effect * share_left, fading=half_life),
        "people-differ": hoped_for._replace(effect_spread=SPREAD * effect),
        "drop-out": hoped_for._replace(attrition=assumptions.leaving),
    }
