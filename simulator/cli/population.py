"""The options that say who takes part in a simulated trial."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from app.cli.shared.files import reading
from app.cli.shared.terminal import CommandError, note
from app.trial.fields import parse
from app.trial.protocol.protocol import Protocol
from app.trial.wording import plain
from simulator.modelled_protocol import modelled_protocol
from simulator.pilot.building import from_priors
from simulator.pilot.models import Models
from simulator.recruitment import Populations
from simulator.testbed.cohort import Cohort, read_json
from simulator.testbed.synthetic import default_cohort
from simulator.worlds.interface import Population
from simulator.worlds.modelled import Variation, population_in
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


UserModels = dict[str | None, tuple[Path, Models | Cohort]]  # by component, each with its file


def load_populations(
    paths: Sequence[Path] | None, design: Protocol, variation: Variation
) -> Populations:
    """Return who takes part in each component: the people in its file of user models, if any.

    Without a file, they are the paper's testbed where it can serve, and otherwise synthetic people
    from the protocol's priors.
    """
    files = _read_user_models(paths or (), design)
    populations: dict[str | None, Population] = {}
    synthetic = []
    for name in design.schedule.components:
        protocol = modelled_protocol(design, name)
        reason = _reason_testbed_cannot_serve(protocol, variation)
        path, models = files.get(name, (None, None))
        if isinstance(models, Cohort) and reason:
            raise CommandError(f"{path}: the testbed's participants {reason}")
        if models is None and (reason or name != design.learning_component):
            models = from_priors(protocol)
            synthetic.append(name)
        if isinstance(models, Models):
            populations[name] = population_in(design, name, models, variation)
        else:
            populations[name] = PaperPopulation(models or default_cohort())
    if synthetic:
        where = "" if len(synthetic) == len(populations) else f"in {plain(synthetic)}, "
        note(f"{where}the participants are synthetic, drawn from the protocol's priors.")
    return populations


def load_pilot_models(paths: Sequence[Path] | None, design: Protocol) -> dict[str | None, Models]:
    """Read models of a pilot's people, by component. The testbed's fixed effects are refused."""
    by_component = {}
    for name, (path, models) in _read_user_models(paths or (), design).items():
        if isinstance(models, Cohort):
            raise CommandError(
                f"{path}: the testbed's effects cannot be set; use `build` with --protocol"
            )
        by_component[name] = models
    return by_component


def _read_user_models(paths: Sequence[Path], design: Protocol) -> UserModels:
    """Read files that hold a cohort of the testbed, or models of people in one component."""
    files: UserModels = {}
    for path in paths:
        models: Models | Cohort
        component = design.learning_component
        with reading(path) as content:
            document = read_json(content)
            if not isinstance(document, dict) or "users" in document or "people" not in document:
                models = parse(Cohort, document)
            else:
                models = parse(Models, document)
                if design.components and models.component:
                    component = models.component
                models.check_compatible(modelled_protocol(design, component))
        if component in files:
            raise CommandError(f"{path}: {files[component][0]} has the same component's people")
        files[component] = path, models
    return files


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
