"""The `power` command."""

import json
import math
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from app.cli.shared.terminal import CommandError, print_table, progress_bar
from app.trial.protocol.overlay_checks import whole_shares
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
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
    relative_risk: Annotated[
        bool,
        typer.Option(
            "--relative-risk", help="For a yes or no: size that test, not the difference's."
        ),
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
    from simulator.power.chances import chances_at_the_bounds
    from simulator.power.closed_form import TERMS, Formula, Goal, effects_by_day
    from simulator.power.levels import Levels, size_levels
    from simulator.power.simulation import Analysis, Simulation
    from simulator.power.sizing import by_formula, by_simulation
    from simulator.power.units import Test, units_of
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
        if any(
            (
                simulate,
                out,
                user_models,
                component,
                factor,
                availability,
                relative_risk,
                shape != "constant",
            )
        ):
            raise CommandError(
                "--arms: it takes only --effect, --participants, --power and --alpha"
            )
        _print(*size_arms(whole, effect, alpha, target, participants), as_json)
        return
    protocol = alone(whole, component, fewest=True)
    models = population.models_of_people(user_models, protocol) if user_models else None
    test: Test = "relative risk" if relative_risk else "difference"
    units = units_of(protocol, effect, base_rate, standardised, test)
    effects = effects_by_day(shape, protocol.days, effect, initial_effect, peak_day or 1)
    share = 1.0 if availability is None else availability
    share = models.usable_share(availability) if models else share
    goal, counted = (
        Goal(target, participants, alpha, control_terms),
        _arms_that_count(whole, component, factor),
    )
    if factor:
        if simulate or out or shape != "constant":
            raise CommandError("--factor: it takes neither --simulate, --out nor --shape")
        levels = Levels.named(whole.keys_for(None, component), factor)
        chances = chances_at_the_bounds(whole, component, counted, share)
        figures, sentences = size_levels(levels, chances.values(), units, effect, goal)
        _allow_for_other_arms(whole, counted, figures, sentences)
        _print(figures, [units.assumption, *sentences], as_json)
        return
    if protocol.send != "randomised":
        raise CommandError(f"a message is {protocol.send} sent; give --factor or --arms")
    chances = chances_at_the_bounds(whole, component, counted, share)
    formula = Formula(protocol, shape, effects, units, chances, goal)
    answer = by_formula(formula)
    answer.sentences.insert(0, units.assumption)
    if out:
        out.mkdir(parents=True, exist_ok=True)
    if simulate:
        spread = float(bool(models)) if heterogeneity is None else heterogeneity
        course = tuple((effects / effect).tolist()) if effect else None
        sd = units.sd(effect)
        variation = population.Varying(effect / sd, spread, fading, habituation).variation()
        variation = variation._replace(availability=availability, shape=course)
        if units.base_rate is not None:
            variation = variation._replace(reward_sd=sd)
        people = varied(
            models or from_priors(_with_base_rate(protocol, base_rate)), variation, protocol
        )
        whole_curve, first = bool(out or not participants), 2 * MAX_TRIALS * seed
        rounds = 2 + (len(answer.sizes) if whole_curve else 1) + (not participants)
        with workers(jobs, scheduler), progress_bar() as progress:
            task = progress.add_task("Trials", total=rounds * trials)
            seeds = range(first, first + trials)
            analysis = Analysis(TERMS[shape], relative_risk, alpha)
            simulation = Simulation(
                people, protocol, analysis, seeds, lambda n: progress.advance(task, n)
            )
            answer = by_simulation(answer, simulation, target, participants, whole_curve)
        answer.sentences.append(
            f"Each figure is from {trials:,} trials of simulated people. {people.description()}"
        )
        if not is_alone(whole):
            answer.sentences.append(f"For the simulation: {description(whole, component)}")
    _allow_for_other_arms(whole, counted, answer.figures, answer.sentences)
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


def _arms_that_count(
    protocol: Protocol, component: str | None, factor: str | None
) -> dict[str | None, int]:
    """With their shares: those in which chance decides the message, or the factor's level."""

    def counts(keys: ResolvedKeys) -> bool:
        if factor:
            return keys.send != "never" and factor in keys.factors
        return keys.send == "randomised"

    shares: dict[str | None, int] = {None: 1}
    if protocol.arms:
        shares = dict(whole_shares(protocol).items())
    return {
        arm: share for arm, share in shares.items() if counts(protocol.keys_for(arm, component))
    }


def _allow_for_other_arms(
    protocol: Protocol,
    counted: dict[str | None, int],
    figures: dict[str, Any],
    sentences: list[str],
) -> None:
    everyone = sum(whole_shares(protocol).values())
    if 0 < sum(counted.values()) < everyone:
        figures["enrolled"] = math.ceil(figures["participants"] * everyone / sum(counted.values()))
        sentences.append(
            f"That counts only the people in {', '.join(map(str, counted))}. With the other arms, "
            f"enrol {figures['enrolled']:,}."
        )


def _with_base_rate(protocol: Protocol, base_rate: float | None) -> Protocol:
    """For simulated people: with that chance of a yes, whatever their state."""
    if base_rate is None or "intercept" not in protocol.baseline:
        return protocol
    intercept = protocol.baseline["intercept"].model_copy(update={"mean": base_rate})
    return protocol.replaced(baseline={"intercept": intercept})


def _print(figures: dict[str, Any], sentences: list[str], as_json: bool) -> None:
    print(json.dumps(figures | {"notes": sentences}, indent=2) if as_json else "\n".join(sentences))
