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
from simulator.worlds.modelled import Variation, calibrated_population
from simulator.worlds.paper import PaperPopulation


def _variation_option(meaning: str, low: float, high: float) -> object:
    """Return a bounded option for the help's panel on varying the participants."""
    return typer.Option(min=low, max=high, help=meaning, rich_help_panel="Vary the participants")


Fading = Annotated[float | None, _variation_option("The effect's half-life, in days.", 0.1, 1e6)]
Habituation = Annotated[
    float | None, _variation_option("What a message takes from later rewards, in sds.", -10, 10)
]


class VariationOptions(NamedTuple):
    """The options that vary the participants. None means that an option was left out."""

    effect: Annotated[
        float | None, _variation_option("The average effect, in sds of the reward.", -10, 10)
    ] = None
    heterogeneity: Annotated[
        float | None,
        _variation_option("It multiplies the differences between people's effects.", 0, 100),
    ] = None
    fading: Fading = None
    habituation: Habituation = None
    slow_habituation: Annotated[
        float | None,
        _variation_option("The share of the effect that is lost after weeks of messages.", 0, 100),
    ] = None
    drop_out: Annotated[
        float | None, _variation_option("The chance that a message makes someone leave.", 0, 1)
    ] = None

    def variation(self) -> Variation:
        """Return these options as a variation, with defaults for those that were left out."""
        return Variation(
            effect=self.effect,
            heterogeneity=1.0 if self.heterogeneity is None else self.heterogeneity,
            fading=self.fading,
            habituation=self.habituation or 0.0,
            slow_habituation=self.slow_habituation or 0.0,
            drop_out=self.drop_out or 0.0,
        )


def load_population(path: Path | None, protocol: Protocol, variation: Variation) -> Population:
    """Return the population in a file of user models.

    Without a file, that is the paper's testbed where it can serve, and otherwise synthetic people
    from the protocol's priors.
    """
    reason = _reason_testbed_cannot_serve(protocol, variation)
    if path is None and reason is None:
        return PaperPopulation(default_cohort())
    if path is None:
        note("the participants are synthetic, drawn from the protocol's priors.")
        return calibrated_population(from_priors(protocol), variation, protocol)
    models = _read_user_models(path, protocol)
    if isinstance(models, Models):
        return calibrated_population(models, variation, protocol)
    if reason:
        raise CommandError(f"{path}: the testbed's participants {reason}")
    return PaperPopulation(models)


def load_pilot_models(path: Path, protocol: Protocol) -> Models:
    """Read models of a pilot's people. Refuse a cohort of the testbed, whose effects are fixed."""
    models = _read_user_models(path, protocol)
    if isinstance(models, Models):
        return models
    raise CommandError(f"{path}: the testbed's effects cannot be set; use `build` with --protocol")


def _read_user_models(path: Path, protocol: Protocol) -> Models | Cohort:
    """Read either a cohort of the testbed, or models of people who can report to the protocol."""
    with reading(path) as content:
        document = read_json(content)
        if not isinstance(document, dict) or "users" in document or "people" not in document:
            return parse(Cohort, document)
        models = parse(Models, document)
        models.check_compatible(protocol)
        return models


def _reason_testbed_cannot_serve(protocol: Protocol, variation: Variation) -> str | None:
    """Return why the paper's testbed cannot play this trial, or None if it can.

    The words continue a sentence that begins "the testbed's participants".
    """
    if protocol.design != "miwaves" or len(protocol.times_of_day) != 2:
        return "know only the MiWaves design; use `build` with --protocol"
    for name, rule in protocol.attributes.items():
        if rule.default is None:
            return f"have no {name}; give it a default"
    return None if variation == Variation() else "vary only by environment"
