"""A synthetic pilot for any protocol, as an example input."""

from collections.abc import Iterator

import numpy as np

from app.tabular.writer import csv_line
from app.trial.participants.history import History
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Given, Weekend
from simulator.pilot.building import from_priors
from simulator.worlds.modelled import ModelledPopulation, Variation

_AVAILABILITY, _MISSING, _PROBABILITY = 0.8, 0.05, 0.5
_COLUMNS = ("participant_id", "day", "time_of_day", "available", "probability", "action", "reward")


def synthetic_pilot(protocol: Protocol, count: int, seed: int) -> Iterator[str]:
    """As CSV: people from the priors, who get messages by the toss of a coin."""
    population = ModelledPopulation(from_priors(protocol), Variation(availability=_AVAILABILITY))
    names = [name for name, rule in protocol.state.items() if isinstance(rule, Given | Weekend)]
    rng = np.random.default_rng([seed, 1])
    yield csv_line([*_COLUMNS, *(f"state_{name}" if name in _COLUMNS else name for name in names)])
    for person in population.draw("minimal", count, protocol, seed):
        history = History(protocol, start_date=person.start_date)
        for index in range(1, protocol.last_index + 1):
            point, turn = protocol.schedule.point(index), person.turn()
            state = history.situation(point, turn.report, person.attributes).state
            chance = _PROBABILITY * turn.available
            person.respond(action := int(rng.random() < chance))
            history.rewards[index] = person.rewards[-1]
            reward = None if rng.random() < _MISSING else float(f"{person.rewards[-1]:.5g}")
            cells = point.day, point.time_of_day, turn.available, chance, action, reward
            yield csv_line([f"synthetic-{person.id}", *cells, *(state[name] for name in names)])
