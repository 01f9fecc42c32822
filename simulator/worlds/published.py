"""The worlds that other groups built, each with its protocol, from `other_testbeds.json`."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from simulator.worlds import step_count
from simulator.worlds.interface import Population
from simulator.worlds.oralytics import V2_PARTICIPANTS, OralyticsPopulation

OTHER_TESTBEDS_FILE = "other_testbeds.json"


class World(NamedTuple):
    """A population, with the protocol's keys and the trial's size that its authors used."""

    population: Population
    protocol: dict[str, Any]
    participants: int
    points_per_score: int  # the authors' score is a participant's total reward divided by this


STEP_COUNT = World(
    population=step_count.StepCountPopulation(),
    protocol=step_count.PROTOCOL,
    participants=step_count.PARTICIPANTS,
    points_per_score=1,
)


def brushing_worlds(path: Path) -> dict[str, World]:
    """Read the Oralytics worlds, by name, from the file of other groups' testbeds."""
    published = json.loads(path.read_text(encoding="utf-8"))
    protocol = published["protocols"]["brushing"]
    worlds = {}
    for name, world in published["worlds"].items():
        if world["protocol"] == "brushing":
            people = published["people"][world["people"]]
            scale = world.get("scale")
            worlds[name] = World(
                population=OralyticsPopulation(people=people, scale=scale),
                protocol=protocol,
                participants=len(people) if scale is None else V2_PARTICIPANTS,
                points_per_score=2 * protocol["days"],
            )
    return worlds
