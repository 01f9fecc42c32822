"""The `power` command."""

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from app.cli.shared.terminal import CommandError, print_table, progress_bar
from app.trial.protocol.protocol import Protocol
from simulator.cli import options, population
from simulator.experiment.plan import MAX_TRIALS
from simulator.modelled_protocol import modelled_protocol
from simulator.policies import with_changes
from simulator.power.answer import PowerAnswer
from simulator.recruitment import describe

_SIMULATION_PANEL = "With --simulate"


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
        typer.Option(
            min=1,
            max=1_000_000,
            help="Everyone enrolled, in all arms: give their power. Default: find how many.",
        ),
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
    stage: Annotated[
        str | None, typer.Option(help="For a difference between this stage's arms, as for --arms.")
    ] = None,
    qualifying: Annotated[
        float | None,
        typer.Option(min=0, max=1, help="With --stage: the share of its `among` who are drawn."),
    ] = None,
    lost_to_follow_up: Annotated[
        float | None,
        typer.Option(
            help="With --arms or --stage: the share of people who drop out and give no outcome."
        ),
    ] = None,
    baseline_correlation: Annotated[
        float | None,
        typer.Option(
            help="With --arms or --stage: the outcome's correlation with a baseline measurement "
            "that `analyze --controls` will adjust for."
        ),
    ] = None,
    factor: Annotated[
        str | None, typer.Option(help="For a difference between two levels of this factor.")
    ] = None,
    component: options.Component = None,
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
        typer.Option(
            min=1, max=MAX_TRIALS, help="For each figure.", rich_help_panel=_SIMULATION_PANEL
        ),
    ] = 200,
    heterogeneity: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=100,
            help="It multiplies the differences between people's effects. "
            "Default: 1 with --user-models, else 0.",
            rich_help_panel=_SIMULATION_PANEL,
        ),
    ] = None,
    fading: population.Fading = None,
    habituation: population.Habituation = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """How many participants a protocol needs to find an effect, or the power that some give."""
    from simulator.experiment.workers import parallel_workers
    from simulator.pilot.building import from_priors
    from simulator.power.arms import ArmsTest, size_arms, size_stage
    from simulator.power.closed_form import TERM_COUNTS, Formula, Goal, effects_by_day
    from simulator.power.counted import counted_arms
    from simulator.power.levels import comparable_factor, size_levels
    from simulator.power.probabilities import points_by_learned_probability
    from simulator.power.simulation import Analysis, Simulation, worlds_for
    from simulator.power.sizing import size_by_formula, size_by_simulation
    from simulator.power.units import Test, effect_units
    from simulator.worlds.modelled import Variation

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
    design = with_changes(options.load_protocol(protocol_file), days=days)

    if (stage is None) != (qualifying is None):
        raise CommandError("--stage and --qualifying, the share who qualify, go together")
    if lost_to_follow_up is not None and not 0 <= lost_to_follow_up < 1:
        raise CommandError("--lost-to-follow-up: must be a share from 0 to below 1, such as 0.2")
    if baseline_correlation is not None and not -1 < baseline_correlation < 1:
        raise CommandError("--baseline-correlation: must lie between -1 and 1")
    if arms or stage:
        other_options = simulate, out, user_models, component, factor, availability, relative_risk
        if any(other_options) or shape != "constant":
            raise CommandError(
                f"{'--stage' if stage else '--arms'}: it takes only --effect, --participants, "
                "--power, --alpha, --lost-to-follow-up and --baseline-correlation; to simulate the "
                "comparison, use `scenarios`"
            )
        arms_test = ArmsTest(effect, alpha, lost_to_follow_up or 0.0, baseline_correlation)
        if stage and qualifying is not None:
            answer = size_stage(design, stage, qualifying, arms_test, target, participants)
        else:
            answer = size_arms(design, arms_test, target, participants)
        _print_answer(answer, as_json)
        return
    if (lost_to_follow_up, baseline_correlation) != (None, None):
        raise CommandError("--lost-to-follow-up and --baseline-correlation need --arms or --stage")

    protocol = modelled_protocol(design, component, fewest_days=True)
    component = component or design.learning_component
    pilots = population.load_pilot_models(user_models, design)
    models = pilots.get(component)
    test: Test = "relative risk" if relative_risk else "difference"
    units = effect_units(protocol, effect, base_rate, standardised, test)
    effects = effects_by_day(shape, protocol.days, effect, initial_effect, peak_day or 1)
    if models:
        usable_share = models.usable_share(availability)
    else:
        usable_share = 1.0 if availability is None else availability

    factor_keys = None
    if factor:
        if simulate or out or shape != "constant":
            raise CommandError("--factor: it takes neither --simulate, --out nor --shape")
        factor_keys = comparable_factor(design.keys_for(None, component), factor)
    elif protocol.send != "randomised":
        raise CommandError(f"a message is {protocol.send} sent; give --factor or --arms")
    goal = Goal(target, participants, alpha, control_terms, counted_arms(design, component, factor))
    points = points_by_learned_probability(design, component, goal.arms.shares, usable_share)

    if factor and factor_keys:
        answer = size_levels(factor, factor_keys, points.values(), units, effect, goal)
        answer.sentences.insert(0, units.assumption)
        _print_answer(answer, as_json)
        return

    formula = Formula(protocol, shape, effects, units, points, goal)
    answer = size_by_formula(formula)
    answer.sentences.insert(0, units.assumption)
    if out:
        out.mkdir(parents=True, exist_ok=True)

    if simulate:
        if heterogeneity is None:
            heterogeneity = 1.0 if models else 0.0
        reward_sd = units.reward_sd(effect)
        variation = Variation(
            effect=effect / reward_sd,
            heterogeneity=heterogeneity,
            fading=fading,
            habituation=habituation or 0.0,
            availability=availability,
            shape=tuple((effects / effect).tolist()) if effect else None,
            reward_sd=None if units.base_rate is None else reward_sd,
        )
        pilots[component] = models or from_priors(_with_base_rate(protocol, base_rate))
        worlds = worlds_for(design, component, pilots, variation)
        whole_curve = bool(out or not participants)
        sizes_to_play = len(answer.sizes) if whole_curve else 1
        if not participants:
            sizes_to_play += 1  # the size that is read off the curve
        rounds = sizes_to_play + 2  # one more for the type I error, and one for the coin
        first_seed = 2 * MAX_TRIALS * seed
        with parallel_workers(jobs, scheduler), progress_bar() as progress:
            task = progress.add_task("Trials", total=rounds * trials)
            simulation = Simulation(
                worlds=worlds,
                protocol=design,
                analysis=Analysis(component, TERM_COUNTS[shape], relative_risk, alpha),
                seeds=range(first_seed, first_seed + trials),
                on_progress=lambda finished: progress.advance(task, finished),
            )
            answer = size_by_simulation(answer, simulation, goal, whole_curve)
        answer.sentences.append(
            f"Each figure is from {trials:,} trials of the whole design, with simulated people. "
            + describe(worlds.with_effect)
        )

    if any(arm.overrides for keys in design.stages.values() for arm in keys.arms.values()):
        answer.sentences.append("The formula leaves out what the stages' arms change.")
    if out:
        from simulator.power.report import write_report

        write_report(out / "report.html", formula, answer)
    _print_answer(answer, as_json)
    if len(answer.curve) > 1 and not as_json:
        print_table(["participants", "simulated power"], list(answer.curve.items()))
    if out and not as_json:
        print(f"Wrote report.html in {out}.")


def _with_base_rate(protocol: Protocol, base_rate: float | None) -> Protocol:
    """Return the protocol with a baseline that gives simulated people this chance of a yes.

    That chance is the same in every state. Without a base rate, the protocol stays as it is.
    """
    if base_rate is None or "intercept" not in protocol.baseline:
        return protocol
    intercept = protocol.baseline["intercept"].model_copy(update={"mean": base_rate})
    return protocol.replaced(baseline={"intercept": intercept})


def _print_answer(answer: PowerAnswer, as_json: bool) -> None:
    """Print the answer's sentences, or its figures as JSON with the sentences as `notes`."""
    if as_json:
        print(json.dumps(answer.figures | {"notes": answer.sentences}, indent=2))
    else:
        print("\n".join(answer.sentences))
