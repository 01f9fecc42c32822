"""The worlds that other groups built, each with its protocol, from `other_testbeds.json`."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from simulator.worlds import step_count
from simulator.worlds.interface import Population
from simulator.worlds.oralytics import V2_PEOPLE, OralyticsPopulation

FILE = "other_testbeds.json"


class World(NamedTuple):
    population: Population
    protocol: dict[str, Any]
    participants: int
    points_per_score: int  # a participant's total reward is divided by it, as the authors do


STEP_COUNT = World(step_count.StepCountPopulation(), step_count.PROTOCOL, step_count.PEOPLE, 1)


def brushing_worlds(path: Path) -> dict[str, World]:
    published, worlds = json.loads(path.read_text(encoding="utf-8")), {}
    protocol = published["protocols"]["brushing"]
    for name, world in published["worlds"].items():
        if world["protocol"] == "brushing":
            people, scale = published["people"][world["people"]], world.get("scale")
            count = len(people) if scale is None else V2_PEOPLE
            population = OralyticsPopulation(people=people, scale=scale)
            worlds[name] = World(population, protocol, count, 2 * protocol["days"])
    return worlds
