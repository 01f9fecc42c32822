"""A synthetic pilot for any protocol, as an example input."""

from collections.abc import Iterator

import numpy as np

from app.tabular.writer import csv_line
from app.trial.participants.history import History
from app.trial.participants.situations import Situations
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import SuppliedState, Weekend
from simulator.pilot.building import from_priors
from simulator.worlds.modelled import ModelledPopulation, Variation

_AVAILABILITY = 0.8
_MISSING_SHARE = 0.05  # of the rewards
_SEND_PROBABILITY = 0.5
_COLUMNS = ("participant_id", "day", "time_of_day", "available", "probability", "action", "reward")


def synthetic_pilot(protocol: Protocol, count: int, seed: int) -> Iterator[str]:
    """Yield the CSV lines of a pilot whose people follow the priors, and get messages by a coin."""
    population = ModelledPopulation(from_priors(protocol), Variation(availability=_AVAILABILITY))
    names = [
        name for name, rule in protocol.state.items() if isinstance(rule, SuppliedState | Weekend)
    ]
    rng = np.random.default_rng([seed, 1])
    yield csv_line([*_COLUMNS, *(f"state_{name}" if name in _COLUMNS else name for name in names)])
    for person in population.draw("minimal", count, protocol, seed):
        history = History(protocol, start_date=person.start_date)
        for index in range(1, protocol.last_index + 1):
            point = protocol.schedule.point(index)
            turn = person.turn()
            state = Situations().at(history, point, turn.report, person.attributes).state
            probability = _SEND_PROBABILITY if turn.available else 0.0
            action = int(rng.random() < probability)
            person.respond(action)
            history.rewards[index] = person.rewards[-1]
            is_missing = rng.random() < _MISSING_SHARE
            reward = None if is_missing else float(f"{person.rewards[-1]:.5g}")
            cells = point.day, point.time_of_day, turn.available, probability, action, reward
            yield csv_line([f"synthetic-{person.id}", *cells, *(state[name] for name in names)])
