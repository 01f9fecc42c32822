"""Draw the people of a trial, with a life in each of its components."""

from collections.abc import Sequence

from app.trial.protocol.keys import Protocol
from simulator.alone import alone
from simulator.pilot.building import from_priors
from simulator.trial import Trial
from simulator.worlds.interface import Participant, Population
from simulator.worlds.modelled import ModelledPopulation


def cast(people: Population, environment: str, count: int, protocol: Protocol, seed: int) -> Trial:
    """`people` are of the component that learns. In the others, they are synthetic."""

    def asked(component: str | None) -> Protocol:
        return alone(protocol, component).replaced(state=protocol.state)

    others: dict[str | None, Sequence[Participant]] = {
        name: ModelledPopulation(from_priors(alone(protocol, name))).draw(
            "minimal", count, asked(name), seed + (number << 53)
        )
        for number, name in enumerate(sorted(protocol.components), start=1)
        if name != protocol.learning_component
    }
    learners = people.draw(environment, count, asked(None), seed)
    return Trial(protocol, seed, learners, others=others)
