"""The generator reaches all that a study can have, and the model stands apart from the service."""

import ast
import sys
from pathlib import Path
from random import Random
from typing import get_args, get_origin

import pytest
from pydantic import BaseModel

from app.trial.protocol import amendments
from app.trial.protocol.declaring import keys_of
from app.trial.protocol.new import check_protocol
from app.trial.protocol.overlays import Arm, Component
from app.trial.protocol.protocol import Protocol
from tests.generated.dispatching import dispatch_amendment, with_dispatch
from tests.generated.histories import generate_trial
from tests.generated.model.world import CHANGES
from tests.generated.protocols import generate_protocol

SOAKED = range(500)


@pytest.fixture(scope="module")
def trials():
    return [generate_trial(seed) for seed in SOAKED]


@pytest.fixture(scope="module")
def dispatching():
    """Protocols in which the service keeps the time, each with an amendment."""
    rngs = [Random(f"dispatch {seed}") for seed in range(100)]
    protocols = [(rng, with_dispatch(rng, generate_protocol(rng))) for rng in rngs]
    return [(keys, dispatch_amendment(rng, keys)) for rng, keys in protocols if keys]


def declared(kind, path=()):
    """The path of each key, through tables too. An arm's or component's name is `*`."""
    for name in keys_of(kind):
        yield (*path, kind.model_fields[name].alias or name)
        annotation = kind.model_fields[name].annotation
        for inner in (annotation, *get_args(annotation)):
            if inner in (Arm, Component):
                yield from ((name, "*", own) for own in keys_of(inner))
            elif isinstance(inner, type) and issubclass(inner, BaseModel):
                is_named = get_origin(annotation) is dict
                yield from declared(inner, (*path, name, *"*" * is_named))


def written(keys, path=()):
    for name, value in keys.items() if isinstance(keys, dict) else ():
        for step in (name, "*"):
            yield (*path, step)
            yield from written(value, (*path, step))


def test_every_declared_key_is_generated(trials, dispatching):
    protocols = [trial["protocol"] for trial in trials] + [keys for keys, _ in dispatching]
    generated = {path for protocol in protocols for path in written(protocol)}
    assert set(declared(Protocol)) - generated == set()


def test_every_amendable_key_is_amended(trials, dispatching):
    steps = [step for trial in trials for step in trial["steps"] if step["do"] == "amend_study"]
    amended = {path for step in steps for path in written(step["body"]["changes"])}
    amended |= {path for _, changes in dispatching for path in written(changes)}
    tables = {(): Protocol, ("arms", "*"): Arm, ("components", "*"): Component}
    amendable = {
        (*path, name)
        for path, kind in tables.items()
        for name, key in keys_of(kind).items()
        if key.amendable
    }
    assert amendable - amended == set()


def test_every_change_is_made(trials):
    assert CHANGES | {"token", "restore", "stage", "replies", "state", "receiver"} <= {
        step["do"] for own in trials for step in own["steps"]
    }


def test_every_protocol_is_accepted(trials):
    for trial in trials:
        check_protocol(trial["protocol"])


def test_every_dispatching_protocol_and_its_amendment_are_accepted(dispatching):
    for keys, changes in dispatching:
        protocol = check_protocol(keys)
        stored = protocol.model_dump(mode="json")
        assert check_protocol(stored).model_dump(mode="json") == stored
        assert amendments.amended([protocol], changes).dispatched == protocol.dispatched != []


def test_many_trials_have_several_learners(trials):
    protocols = [check_protocol(trial["protocol"]) for trial in trials[:100]]
    assert sum(protocol.has_several_models for protocol in protocols) >= 15


def test_every_protocol_is_the_same_when_it_is_sent_as_it_was_stored(trials):
    """The console's review does that."""
    for trial in trials:
        stored = check_protocol(trial["protocol"]).model_dump(mode="json")
        assert check_protocol(stored).model_dump(mode="json") == stored, trial["seed"]


def test_a_seed_gives_one_trial(trials):
    assert generate_trial(7) == trials[7]


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("model/*.py")), ids=lambda path: path.name
)
def test_the_model_imports_nothing_of_the_service(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    imported += [name.name for node in nodes if isinstance(node, ast.Import) for name in node.names]
    foreign = [name for name in imported if name.partition(".")[0] not in sys.stdlib_module_names]
    assert [name for name in foreign if not name.startswith("tests.generated.model")] == []
