"""The options that say who takes part in a simulated trial."""

from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from app.cli.shared.files import reading
from app.cli.shared.terminal import CommandError, note
from app.trial.fields import parse
from app.trial.protocol.protocol import Protocol
from simulator.pilot.building import from_priors
from simulator.pilot.models import Models
from simulator.testbed.cohort import Cohort, read_json
from simulator.testbed.synthetic import default_cohort
from simulator.worlds.interface import Population
from simulator.worlds.modelled import Variation, varied
from simulator.worlds.paper import PaperPopulation


def _option(meaning: str, low: float, high: float) -> object:
    return typer.Option(min=low, max=high, help=meaning, rich_help_panel="Vary the participants")


Fading = Annotated[float | None, _option("The effect's half-life, in days.", 0.1, 1e6)]
Habituation = Annotated[
    float | None, _option("What a message takes from later rewards, in sds.", -10, 10)
]


class Varying(NamedTuple):
    effect: Annotated[
        float | None, _option("The average effect, in sds of the reward.", -10, 10)
    ] = None
    heterogeneity: Annotated[
        float | None, _option("It multiplies the differences between people's effects.", 0, 100)
    ] = None
    fading: Fading = None
    habituation: Habituation = None
    slow_habituation: Annotated[
        float | None,
        _option("The share of the effect that is lost after weeks of messages.", 0, 100),
    ] = None
    drop_out: Annotated[
        float | None, _option("The chance that a message makes someone leave.", 0, 1)
    ] = None

    def variation(self) -> Variation:
        spread = 1.0 if self.heterogeneity is None else self.heterogeneity
        return Variation(self.effect, spread, self.fading, self.habituation or 0.0)._replace(
            slow_habituation=self.slow_habituation or 0.0, drop_out=self.drop_out or 0.0
        )


def load_population(path: Path | None, protocol: Protocol, variation: Variation) -> Population:
    """Without a file: the paper's testbed where it can serve, and else the protocol's priors."""
    obstacle = _why_not_the_testbed(protocol, variation)
    if path is None and obstacle is None:
        return PaperPopulation(default_cohort())
    if path is None:
        note("the participants are synthetic, drawn from the protocol's priors.")
        return varied(from_priors(protocol), variation, protocol)
    if isinstance(models := _read(path, protocol), Models):
        return varied(models, variation, protocol)
    if obstacle:
        raise CommandError(f"{path}: the testbed's participants {obstacle}")
    return PaperPopulation(models)


def models_of_people(path: Path, protocol: Protocol) -> Models:
    if isinstance(models := _read(path, protocol), Models):
        return models
    raise CommandError(f"{path}: the testbed's effects cannot be set; use `build` with --protocol")


def _read(path: Path, protocol: Protocol) -> Models | Cohort:
    with reading(path) as content:
        document = read_json(content)
        if not isinstance(document, dict) or "users" in document or "people" not in document:
            return parse(Cohort, document)
        models = parse(Models, document)
        models.check_serves(protocol)
        return models


def _why_not_the_testbed(protocol: Protocol, variation: Variation) -> str | None:
    if protocol.design != "miwaves" or len(protocol.times_of_day) != 2:
        return "know only the MiWaves design; use `build` with --protocol"
    if unknown := [name for name, rule in protocol.attributes.items() if rule.default is None]:
        return f"have no {unknown[0]}; give it a default"
    return None if variation == Variation() else "vary only by environment"
