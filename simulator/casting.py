"""Draw the people of a trial, with a life in each of its components."""

import itertools
from collections.abc import Container, Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import Calendar
from simulator.alone import alone
from simulator.pilot.building import from_priors
from simulator.trial import Trial, clock_time_of
from simulator.worlds.interface import Participant, Population
from simulator.worlds.modelled import ModelledPopulation, Variation


def cast(people: Population, environment: str, count: int, protocol: Protocol, seed: int) -> Trial:
    """`people` are of the component that learns. In the others, they are synthetic."""

    def asked(component: str | None) -> Protocol:
        return alone(protocol, component).replaced(state=protocol.state)

    is_null = isinstance(people, ModelledPopulation) and people.variation.effect == 0
    variation = Variation(effect=0.0, heterogeneity=0.0) if is_null else Variation()
    others: dict[str | None, Sequence[Participant]] = {
        name: ModelledPopulation(from_priors(alone(protocol, name)), variation).draw(
            "minimal", count, asked(name), seed + (number << 53)
        )
        for number, name in enumerate(sorted(protocol.components), start=1)
        if name != protocol.learning_component
    }
    learners = people.draw(environment, count, asked(None), seed)
    return Trial(protocol, seed, learners, others=others)


def joining(trial: Trial, now: datetime, taken: Container[str]) -> None:
    """Give its people ids that are free, and the first start date whose points are all to come."""
    protocol = trial.protocol
    today = now.astimezone(ZoneInfo(protocol.timezone)).date()
    first = Calendar(protocol.schedule, today, protocol.timezone).moment_of(
        1, clock_time_of(protocol, 0)
    )
    ids = (f"sim{number:03}" for number in itertools.count(1))
    for number in range(len(trial.participants)):
        free = next(who for who in ids if who not in taken)
        for life in trial.lives_of(number).values():
            life.id, life.start_date = free, today + timedelta(days=first < now)
