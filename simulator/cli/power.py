"""The `power` command."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from app.cli.shared.terminal import CommandError, print_table, progress_bar
from app.trial.protocol.overlay_checks import whole_shares
from app.trial.protocol.protocol import Protocol
from simulator.alone import alone, description, is_alone
from simulator.cli import options, population
from simulator.experiment.plan import MAX_TRIALS
from simulator.policies import with_changes

_SIMULATION = "With --simulate"


def power(
    effect: Annotated[
        float,
        typer.Option(
            min=-10,
            max=10,
            help="The average effect, in sds of the reward; for one from 0 to 1, in its chance.",
        ),
    ],
    protocol_file: options.ProtocolFile = None,
    participants: Annotated[
        int | None,
        typer.Option(min=1, max=1_000_000, help="Give their power. Default: find how many."),
    ] = None,
    availability: Annotated[
        float | None,
        typer.Option(min=0, max=1, help="The share of points. Default: the user models', or 1."),
    ] = None,
    base_rate: Annotated[
        float | None,
        typer.Option(
            min=0, max=1, help="Of a yes without a message. Default: the protocol's prior."
        ),
    ] = None,
    standardised: Annotated[
        bool,
        typer.Option("--standardised", help="--effect is in sds, for a reward from 0 to 1 too."),
    ] = False,
    shape: Annotated[
        Literal["constant", "linear", "quadratic"],
        typer.Option(help="The effect's course over the days."),
    ] = "constant",
    initial_effect: Annotated[
        float, typer.Option(min=-10, max=10, help="On day 1, unless it is constant.")
    ] = 0.0,
    peak_day: Annotated[
        int | None, typer.Option(min=1, help="Where a quadratic effect turns.")
    ] = None,
    target: Annotated[float, typer.Option("--power", help="The power to reach.")] = 0.8,
    alpha: Annotated[float, typer.Option(help="The test's level, two-sided.")] = 0.05,
    control_terms: Annotated[
        int, typer.Option(min=1, max=1_000, help="In the planned analysis, with its intercept.")
    ] = 3,
    arms: Annotated[
        bool,
        typer.Option("--arms", help="For a difference between arms, in sds of people's means."),
    ] = False,
    factor: Annotated[
        str | None, typer.Option(help="For a difference between two levels of this factor.")
    ] = None,
    component: Annotated[str | None, typer.Option(help="Default: the one that learns.")] = None,
    days: options.Days = None,
    user_models: options.UserModels = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(file_okay=False, help="A folder for report.html, with the power curve."),
    ] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Also play the protocol itself, many times.")
    ] = False,
    trials: Annotated[
        int,
        typer.Option(min=1, max=MAX_TRIALS, help="For each figure.", rich_help_panel=_SIMULATION),
    ] = 200,
    heterogeneity: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=100,
            help="It multiplies the differences between people's effects. "
            "Default: 1 with --user-models, else 0.",
            rich_help_panel=_SIMULATION,
        ),
    ] = None,
    fading: population.Fading = None,
    habituation: population.Habituation = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """How many participants a protocol needs to find an effect, or the power that some give."""
    from simulator.experiment.workers import workers
    from simulator.pilot.building import from_priors
    from simulator.power.arms import size_arms
    from simulator.power.closed_form import TERMS, Formula, effects_by_day
    from simulator.power.levels import size_levels
    from simulator.power.simulation import Simulation
    from simulator.power.sizing import by_formula, by_simulation
    from simulator.power.units import units_of
    from simulator.worlds.modelled import varied

    if not 0 < alpha < target < 1:
        raise CommandError(
            "--alpha and --power: must lie between 0 and 1, with --alpha the smaller"
        )
    if (shape == "quadratic") != (peak_day is not None):
        raise CommandError("--shape quadratic and --peak-day go together")
    if shape == "constant" and initial_effect:
        raise CommandError("--initial-effect: it needs --shape linear or quadratic")
    if not simulate and (heterogeneity, fading, habituation) != (None, None, None):
        raise CommandError("--heterogeneity, --fading and --habituation need --simulate")
    if simulate and initial_effect and not effect:
        raise CommandError("--simulate: an effect that changes must not average 0")
    whole = with_changes(options.load_protocol(protocol_file), days=days)
    if arms:
        if any((simulate, out, user_models, component, factor, availability, shape != "constant")):
            raise CommandError(
                "--arms: it takes only --effect, --participants, --power and --alpha"
            )
        _print(*size_arms(whole, effect, alpha, target, participants), as_json)
        return
    protocol = alone(whole, component, fewest=True)
    models = population.models_of_people(user_models, protocol) if user_models else None
    units = units_of(protocol, effect, base_rate, standardised)
    effect, initial_effect = effect / units.sd, initial_effect / units.sd
    effects = effects_by_day(shape, protocol.days, effect, initial_effect, peak_day or 1)
    share = 1.0 if availability is None else availability
    share = models.usable_share(availability) if models else share
    if factor:
        if simulate or out or shape != "constant":
            raise CommandError("--factor: it takes neither --simulate, --out nor --shape")
        asked = effect, share, control_terms, alpha, target, participants
        figures, sentences = size_levels(protocol, factor, *asked)
        _allow_for_the_design(whole, component, figures, sentences, factor)
        _print(figures, [units.assumption, *sentences], as_json)
        return
    if protocol.send != "randomised":
        raise CommandError(f"a message is {protocol.send} sent; give --factor or --arms")
    formula = Formula(protocol, shape, effects, share, alpha, control_terms)
    answer = by_formula(formula, target, participants)
    answer.sentences.insert(0, units.assumption)
    if out:
        out.mkdir(parents=True, exist_ok=True)
    if simulate:
        spread = float(bool(models)) if heterogeneity is None else heterogeneity
        course = tuple((effects / effect).tolist()) if effect else None
        variation = population.Varying(effect, spread, fading, habituation).variation()
        variation = variation._replace(availability=availability, shape=course)
        people = varied(models or from_priors(protocol), variation, protocol)
        whole_curve, first = bool(out or not participants), 2 * MAX_TRIALS * seed
        rounds = 2 + (len(answer.sizes) if whole_curve else 1) + (not participants)
        with workers(jobs, scheduler), progress_bar() as progress:
            task = progress.add_task("Trials", total=rounds * trials)
            seeds = range(first, first + trials)
            simulation = Simulation(
                people, protocol, TERMS[shape], alpha, seeds, lambda n: progress.advance(task, n)
            )
            answer = by_simulation(answer, simulation, target, participants, whole_curve)
        answer.sentences.append(
            f"Each figure is from {trials:,} trials of simulated people. {people.description()}"
        )
    _allow_for_the_design(whole, component, answer.figures, answer.sentences)
    if out:
        from simulator.power.report import write_report

        write_report(
            out / "report.html", formula, target, answer.sizes, answer.curve, answer.sentences
        )
    _print(answer.figures, answer.sentences, as_json)
    if len(answer.curve) > 1 and not as_json:
        print_table(["participants", "simulated power"], list(answer.curve.items()))
    if out and not as_json:
        print(f"Wrote report.html in {out}.")


def _allow_for_the_design(
    protocol: Protocol,
    component: str | None,
    figures: dict[str, Any],
    sentences: list[str],
    factor: str | None = None,
) -> None:
    def counts(part: Protocol) -> bool:
        return (
            part.send != "never" and factor in part.factors if factor else part.send == "randomised"
        )

    if not is_alone(protocol):
        sentences.append(description(protocol, component))
    shares = whole_shares(protocol)
    randomised = sum(n for arm, n in shares.items() if counts(protocol.part(arm, component)))
    if 0 < randomised < sum(shares.values()):
        figures["enrolled"] = total = -(
            -figures["participants"] * sum(shares.values()) // randomised
        )
        sentences.append(f"With the other arms, enrol {total:,}.")


def _print(figures: dict[str, Any], sentences: list[str], as_json: bool) -> None:
    print(json.dumps(figures | {"notes": sentences}, indent=2) if as_json else "\n".join(sentences))
