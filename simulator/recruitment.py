"""Draw a trial's participants, and simulate each of them in every component of the design."""

import itertools
from collections.abc import Container, Mapping, Sequence
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import Calendar
from simulator.modelled_protocol import modelled_protocol
from simulator.planned_points import first_time_of
from simulator.timetable import STATE_LEAD
from simulator.trial import Trial, clock_time_of
from simulator.worlds.interface import Participant, Population
from simulator.worlds.modelled_participant import ModelledParticipant

# Who takes part, as they behave in each component. A study without components has only None.
Populations = Mapping[str | None, Population]


def draw_trial(
    populations: Populations, environment: str, count: int, protocol: Protocol, seed: int
) -> Trial:
    """Return a trial of `count` newly drawn participants.

    A person's behaviour in one component is drawn independently of that in another. But they count
    the messages of all components towards leaving, and whoever leaves one leaves them all.
    """

    def draw(component: str | None, component_seed: int) -> Sequence[Participant]:
        """Draw people who report every state of the whole design, and answer its question."""
        reported_to = modelled_protocol(protocol, component).replaced(
            state=protocol.state, question=protocol.keys_for(None, component).question
        )
        return populations[component].draw(environment, count, reported_to, component_seed)

    other_components: dict[str | None, Sequence[Participant]] = {
        name: draw(name, seed + (number << 53))  # beyond the range of --seed
        for number, name in enumerate(sorted(protocol.components), start=1)
        if name != protocol.learning_component
    }
    participants = draw(protocol.learning_component, seed)
    for same_person in zip(participants, *other_components.values(), strict=True):
        modelled = [person for person in same_person if isinstance(person, ModelledParticipant)]
        for person in modelled:
            person.leaving = modelled[0].leaving
    return Trial(protocol, seed, participants, other_components=other_components)


def describe(populations: Populations) -> str:
    """Return the sentences by which a report says who the participants are."""
    descriptions = {name: people.description() for name, people in populations.items()}
    if len(set(descriptions.values())) == 1:
        return next(iter(descriptions.values()))
    return " ".join(f"In {name}: {text}" for name, text in descriptions.items())


def assign_ids_and_start_dates(trial: Trial, now: datetime, taken_ids: Container[str]) -> None:
    """Prepare the trial's participants to join a study that is already running.

    Each gets an unused id, and the first start date whose points are all still to come.
    """
    protocol = trial.protocol
    start_date = now.astimezone(ZoneInfo(protocol.timezone)).date()
    while _first_moment(protocol, start_date) < now:
        start_date += timedelta(days=1)
    ids = (f"sim{number:03}" for number in itertools.count(1))
    free_ids = (participant_id for participant_id in ids if participant_id not in taken_ids)
    for number in range(len(trial.participants)):
        participant_id = next(free_ids)
        for participant in trial.participant_by_component(number).values():
            participant.id = participant_id
            participant.start_date = start_date


def _first_moment(protocol: Protocol, start_date: date) -> datetime:
    """Return the earliest moment at which someone who starts on this date could have to act."""
    schedule = protocol.schedule
    calendar = Calendar(schedule, start_date, protocol.timezone)
    first_states = (
        calendar.moment_of(1, first_time_of(protocol, point)) - STATE_LEAD
        for point in map(schedule.point, schedule.on_days(1, 1))
        if point.component in protocol.dispatched
    )
    return min([calendar.moment_of(1, clock_time_of(protocol, 0)), *first_states])
