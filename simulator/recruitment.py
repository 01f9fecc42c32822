"""Draw a trial's participants, and simulate each of them in every component of the design."""

import itertools
from collections.abc import Container, Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import Calendar
from simulator.pilot.building import from_priors
from simulator.single_component import single_component_protocol
from simulator.trial import Trial, clock_time_of
from simulator.worlds.interface import Participant, Population
from simulator.worlds.modelled import ModelledPopulation, Variation


def draw_trial(
    population: Population, environment: str, count: int, protocol: Protocol, seed: int
) -> Trial:
    """Return a trial of `count` newly drawn participants.

    `population` supplies their behaviour in the component that learns. In every other component
    it is synthetic, and messages have no effect there if they have none in `population`.
    """

    def protocol_to_report_to(component: str | None) -> Protocol:
        """Return the component's protocol, with the states that the whole design asks for."""
        return single_component_protocol(protocol, component).replaced(state=protocol.state)

    has_no_effect = isinstance(population, ModelledPopulation) and population.variation.effect == 0
    variation = Variation(effect=0.0, heterogeneity=0.0) if has_no_effect else Variation()
    other_components: dict[str | None, Sequence[Participant]] = {}
    for number, name in enumerate(sorted(protocol.components), start=1):
        if name != protocol.learning_component:
            synthetic = ModelledPopulation(
                from_priors(single_component_protocol(protocol, name)), variation
            )
            component_seed = seed + (number << 53)  # beyond the range of --seed
            other_components[name] = synthetic.draw(
                "minimal", count, protocol_to_report_to(name), component_seed
            )
    participants = population.draw(environment, count, protocol_to_report_to(None), seed)
    return Trial(protocol, seed, participants, other_components=other_components)


def assign_ids_and_start_dates(trial: Trial, now: datetime, taken_ids: Container[str]) -> None:
    """Prepare the trial's participants to join a study that is already running.

    Each gets an unused id, and the first start date whose points are all still to come.
    """
    protocol = trial.protocol
    today = now.astimezone(ZoneInfo(protocol.timezone)).date()
    calendar = Calendar(protocol.schedule, today, protocol.timezone)
    first_moment_today = calendar.moment_of(1, clock_time_of(protocol, 0))
    start_date = today + timedelta(days=1) if first_moment_today < now else today
    ids = (f"sim{number:03}" for number in itertools.count(1))
    free_ids = (participant_id for participant_id in ids if participant_id not in taken_ids)
    for number in range(len(trial.participants)):
        participant_id = next(free_ids)
        for participant in trial.participant_by_component(number).values():
            participant.id = participant_id
            participant.start_date = start_date
