"""Play a generated protocol over HTTP and in memory, and list every decision of each."""

from datetime import timedelta
from itertools import count
from random import Random

import numpy as np
import pytest

from app.trial.assignment.levels import MESSAGE_KIND_FACTOR
from app.trial.protocol.new import check_protocol
from app.trial.protocol.stages import Pathway
from simulator.cli.population import load_populations
from simulator.in_process import play_in_process
from simulator.planned_analyses import rewards_of
from simulator.recruitment import draw_trial
from simulator.worlds.modelled import Variation
from tests.designs import play_over_http
from tests.generated.dispatching import with_dispatch
from tests.generated.growth import grown
from tests.generated.learners import with_learners
from tests.generated.protocols import generate_protocol

# People who are at times unavailable, and of whom some fall silent.
UNRELIABLE = Variation(availability=0.8, attrition=0.3, drop_out=0.05)


def generated_keys(seed):
    rng = Random(f"both ways {seed}")
    keys = generate_protocol(rng)
    if rng.random() < 0.2:
        keys["days"] = 9  # so that weekly caps and fits come into play
    if rng.random() < 0.6:
        keys = grown(rng, keys)
    if "components" in keys and rng.random() < 0.5:
        keys, _ = with_learners(rng, keys)
    return keys


def generated_dispatching_keys(seed):
    """The first protocol from this seed on that has points for the service to make."""
    rng = Random(f"dispatch both ways {seed}")
    protocols = (with_dispatch(rng, generated_keys(f"{seed} {attempt}")) for attempt in count())
    return next(filter(None, protocols))


def assert_same_both_ways(service, keys, seed, people=5, variation=UNRELIABLE):
    """Return the record of the trial in memory."""
    protocol = check_protocol(keys)
    populations = load_populations(None, protocol, variation)

    def new_trial():
        trial = draw_trial(populations, "minimal", people, protocol, seed)
        for person in trial.participant_by_component(1).values():
            person.start_date += timedelta(days=seed % 3)
        return trial

    study = play_over_http(service, new_trial(), study_id=f"both-ways-{seed}")  # it bears on arms
    trial = new_trial()
    record = play_in_process(trial, study_id=study.id)

    pathways = [
        Pathway.of(person.get("arm"), person.get("stages"))
        for person in study.get("/participants")["items"]
    ]
    assert record.pathways == pathways
    stored = _stored(study, protocol)
    played = _played(trial, record)
    assert played.keys() == stored.keys()
    for point in sorted(stored, key=lambda point: point[::-1]):  # the earliest difference first
        assert played[point] == pytest.approx(stored[point], abs=1e-9), (
            point,
            played[point],
            stored[point],
        )
    return record


def _stored(study, protocol):
    decided = study.sql("SELECT participant_id, index FROM decisions WHERE study_id = :study")
    rows = {(row["participant_id"], int(row["index"])): row for row in study.export()}
    decisions = {}
    for point in map(tuple, decided):
        row = rows[point]
        is_available = row["available"] == "1"
        levels = {name: row[f"factor_{name}"] for name in protocol.factor_names}
        levels[MESSAGE_KIND_FACTOR] = row.get("message")
        decisions[point] = {
            "available": is_available,
            "probability": float(row["probability"]) if is_available else 0.0,
            "action": int(row["action"] or 0),
            "reward": float(row["reward"]) if row["reward"] else None,
        } | {name: level for name, level in levels.items() if level}
    return decisions


def _played(trial, record):
    decisions = {}
    for name, component in record.components.items():
        rewards = rewards_of(trial.participants_in(name), component)
        for place in map(tuple, np.argwhere(component.indices).tolist()):
            drawn = component.factors.get(place, {})
            decisions[trial.participants[place[0]].id, int(component.indices[place])] = {
                "available": bool(component.available[place]),
                "probability": component.probabilities[place],
                "action": component.actions[place],
                "reward": rewards[place] if component.rewarded[place] else None,
            } | {factor: draw["level"] for factor, draw in drawn.items()}
    return decisions
