"""The `scenarios` command."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from app.cli.shared.terminal import CommandError, progress_bar
from app.service.studies.ending import end_when_input_closes
from app.trial.protocol.protocol import Protocol
from simulator.cli import ending, options, population
from simulator.experiment.journal import open_journal
from simulator.experiment.plan import MAX_TRIALS
from simulator.policies import with_changes

_DEFAULT_EFFECT = 0.1
_LARGEST_EFFECT = 10
# Paired differences vary little, so this share of the trials is enough for them.
_COMPARED_ONE_IN = 10
_FEWEST_COMPARED = 10
_ASSUMPTIONS_PANEL = "Assumptions"


def scenarios(
    out: Annotated[
        Path, typer.Option(file_okay=False, help="The folder for report.html and scenarios.csv.")
    ],
    protocol_file: options.ProtocolFile = None,
    participants: Annotated[
        int, typer.Option(min=1, max=1_000_000, help="How many are enrolled, in all arms.")
    ] = 150,
    days: options.Days = None,
    trials: Annotated[int, typer.Option(min=1, max=MAX_TRIALS, help="For each world.")] = 100,
    effect: Annotated[
        list[str] | None,
        typer.Option(
            help="A message's hoped-for effect, in sds of the reward: 0.15 for all components, or "
            f"walk=0.15 for one. It can be repeated. Default: {_DEFAULT_EFFECT}.",
            rich_help_panel=_ASSUMPTIONS_PANEL,
        ),
    ] = None,
    fading: Annotated[
        float,
        typer.Option(
            min=0.1,
            max=1e6,
            help="The half-life in days of the effect that wears off.",
            rich_help_panel=_ASSUMPTIONS_PANEL,
        ),
    ] = 14,
    leaving: Annotated[
        float,
        typer.Option(
            min=0,
            max=1,
            help="The share who leave early, in the world where people drop out.",
            rich_help_panel=_ASSUMPTIONS_PANEL,
        ),
    ] = 0.3,
    habituation: Annotated[
        float,
        typer.Option(
            min=0,
            max=_LARGEST_EFFECT,
            help="What a message takes from later rewards, in sds, in every world with an effect.",
            rich_help_panel=_ASSUMPTIONS_PANEL,
        ),
    ] = 0.0,
    availability: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=1,
            help="The share of points. Default: the user models', or 1.",
            rich_help_panel=_ASSUMPTIONS_PANEL,
        ),
    ] = None,
    user_models: options.UserModels = None,
    alpha: Annotated[float, typer.Option(help="The tests' level, two-sided.")] = 0.05,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    end_with_input: ending.EndWithInput = False,
) -> None:
    """Rehearse a whole design in six worlds, for an ethics board. Run it again to resume it."""
    if end_with_input:
        end_when_input_closes()

    from simulator.experiment.workers import parallel_workers, play_missing
    from simulator.scenarios.findings import findings
    from simulator.scenarios.measuring import Run, Setup, measure, read_measured
    from simulator.scenarios.rehearsal import Rehearsal
    from simulator.scenarios.report import write_report
    from simulator.scenarios.summaries import summarise
    from simulator.scenarios.worlds import Assumptions, build_worlds

    if not 0 < alpha < 1:
        raise CommandError("--alpha: must lie between 0 and 1")
    if any(math.isnan(value or 0.0) for value in (fading, leaving, habituation, availability)):
        raise CommandError("--fading, --leaving, --habituation and --availability: must be numbers")
    written = options.load_protocol(protocol_file)
    protocol = with_changes(written, days=days)
    assumptions = Assumptions(
        _effects(effect or [], protocol), fading, leaving, habituation, availability
    )
    pilots = population.load_pilot_models(user_models, protocol)
    worlds = build_worlds(protocol, pilots, assumptions)
    setups = {name: Setup(world, protocol, participants) for name, world in worlds.items()}
    seeds = range(2 * MAX_TRIALS * seed, 2 * MAX_TRIALS * seed + trials)
    compared = seeds[: max(trials // _COMPARED_ONE_IN, _FEWEST_COMPARED)]
    rehearsal = Rehearsal(
        protocol, written.days, assumptions, worlds, participants, seeds, len(compared), alpha
    )
    runs = [Run(name, number, number in compared) for number in seeds for name in worlds]
    with (
        parallel_workers(jobs, scheduler),
        open_journal(out, rehearsal.identity(), read_measured) as journal,
    ):
        with progress_bar() as progress:
            measured = play_missing(
                lambda run: partial(measure, setups[run.world], run),
                journal,
                progress,
                "Trials",
                runs,
            )
        summaries = {
            name: summarise(protocol, [measured[run] for run in runs if run.world == name], alpha)
            for name in worlds
        }
        write_report(out, rehearsal, summaries)
    for question, sentences in findings(rehearsal, summaries).items():
        if sentences:
            print(question, *sentences, sep="\n  ")
    print(f"All people are simulated. Wrote report.html and scenarios.csv in {out}.")


def _effects(given: list[str], protocol: Protocol) -> dict[str | None, float]:
    """Return each component's hoped-for effect. One that is named comes before one for all."""
    by_name: dict[str, float] = {}
    for text in given:
        name, _, number = text.rpartition("=")
        name = name.strip()
        if name and name not in protocol.components:
            known = ", ".join(protocol.components) or "it has none"
            raise CommandError(f"--effect: {name!r} is no component of the protocol ({known})")
        if name in by_name:
            raise CommandError(f"--effect: it is given twice for {name or 'all components'}")
        try:
            by_name[name] = float(number)
        except ValueError:
            raise CommandError(f"--effect: {number!r} is no number, such as 0.15") from None
        if not 0 < by_name[name] <= _LARGEST_EFFECT:
            raise CommandError(
                f"--effect: must be above 0 and at most {_LARGEST_EFFECT}, in sds of the reward; "
                "a higher reward is taken to be better"
            )
    for_all = by_name.get("", _DEFAULT_EFFECT)
    return {name: by_name.get(name or "", for_all) for name in protocol.schedule.components}
