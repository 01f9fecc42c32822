"""The `experiment` command."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from app.cli.shared.groups import with_option_groups
from app.cli.shared.protocol_file import protocol_keys
from app.cli.shared.terminal import print_table, progress_bar
from simulator.cli import options, population
from simulator.experiment.journal import open_journal
from simulator.experiment.outcome import Setup, read_outcome
from simulator.experiment.plan import MAX_TRIALS, Plan, run_plan
from simulator.experiment.results import Result, tabulate, with_margin, write_tables
from simulator.policies import BEST_CONSTANT, POLICIES, with_changes
from simulator.worlds.paper import ENVIRONMENTS, PaperPopulation

_DEFAULT_POLICIES = "rebandit,rebandit-paper,rebandit-learned,rebandit-recommended,blr,random"
_POLICY_NAMES = [*POLICIES, BEST_CONSTANT]


@with_option_groups
def experiment(
    out: Annotated[Path, typer.Option(file_okay=False, help="The folder for the results.")],
    environments: Annotated[
        str | None,
        typer.Option(
            help=f"A,B,… Each is {options.ENVIRONMENT_NAMES} "
            "Default: all for the testbed, else minimal."
        ),
    ] = None,
    policies: Annotated[
        str | None,
        typer.Option(
            help=f"A,B,… of {', '.join(_POLICY_NAMES)}. Default: {_DEFAULT_POLICIES}; with "
            "--protocol, that as written and blr, and always random and best-constant."
        ),
    ] = None,
    trials: Annotated[int, typer.Option(min=1, max=MAX_TRIALS, help="For each cell.")] = 500,
    seed: options.Seed = 0,
    action_cost: Annotated[
        float | None, typer.Option(min=0, help="λ. Default: the protocol file's, or else tuned.")
    ] = None,
    tuning_trials: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_TRIALS, help="Default: 24, or --trials if that is fewer."),
    ] = None,
    user_models: options.UserModels = None,
    protocol_file: options.ProtocolFile = None,
    participants: options.Participants = 120,
    days: options.Days = None,
    component: Annotated[
        str | None, typer.Option(help="Whose rewards are compared. Default: `learning_component`.")
    ] = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    *,
    varying: population.VariationOptions,
) -> None:
    """Compare policies in paired trials, without a service. Run it again to resume or extend it."""
    from simulator.experiment.report import write_report
    from simulator.experiment.workers import parallel_workers, play_missing

    protocol = options.load_protocol(protocol_file)
    if action_cost is None and protocol_file:
        with protocol_keys(protocol_file) as written:
            action_cost = protocol.action_cost if "action_cost" in written else None
    with_changes(protocol, action_cost=action_cost)  # refuses a value that no protocol may have
    protocol = with_changes(protocol, days=days)
    protocol.schedule.check_component(component)
    people = population.load_populations(user_models, protocol, varying.variation())
    if not environments:
        is_testbed = isinstance(people[protocol.learning_component], PaperPopulation)
        environments = ",".join(ENVIRONMENTS) if is_testbed else "minimal"
    if not policies:
        policies = "protocol,blr,random" if protocol_file else _DEFAULT_POLICIES
    if protocol_file:
        policies += f",random,{BEST_CONSTANT}"
    plan = Plan(
        setup=Setup(people, protocol, participants, component or protocol.learning_component),
        environments=options.split_names("--environments", environments, ENVIRONMENTS),
        policies=options.split_names("--policies", policies, _POLICY_NAMES),
        trials=trials,
        tuning_trials=tuning_trials or min(trials, 24),
        seed=seed,
        action_cost=action_cost,
    )
    with (
        parallel_workers(jobs, scheduler),
        open_journal(out, plan.setup.identity(), read_outcome) as journal,
    ):
        with progress_bar() as progress:
            outcomes = run_plan(plan, partial(play_missing, plan.setup.task, journal, progress))
        results = tabulate(plan, outcomes)
        write_tables(out, results, outcomes)
        write_report(out / "report.html", plan, results, outcomes)
    headings = ["environment", "policy", "λ", "total reward", "gain over random", "wins over BLR"]
    columns = len(headings) if "blr" in plan.policies else len(headings) - 1
    if plan.setup.component:
        print(f"The rewards are those of {plan.setup.component}.")
    print_table(headings[:columns], [_table_row(result)[:columns] for result in results])
    print(f"Wrote results.csv, trials.csv and report.html in {out}.")


def _table_row(result: Result) -> list[object]:
    """Return the cells that the terminal's table shows for one result."""
    total = with_margin(result.mean_total_reward, result.ci95)
    gain = with_margin(result.gain_over_random, result.gain_ci95, "+")
    policy = result.policy
    if policy == BEST_CONSTANT:
        policy += f" ({result.constant})"
    return [result.environment, policy, result.action_cost, total, gain, result.wins_over_blr]
