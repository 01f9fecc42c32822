"""Write the scenarios' page, which needs nothing else, and their table."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from app import __version__
from app.cli.shared.files import write_text
from app.tabular.writer import csv_line
from app.trial.protocol.describing import explained
from app.trial.states.state_rules import RecentRewards
from app.trial.wording import rounded
from simulator.html_report import write_page
from simulator.modelled_protocol import usual_events_per_day
from simulator.scenarios import plots, table
from simulator.scenarios.findings import findings, with_error
from simulator.scenarios.rehearsal import Rehearsal
from simulator.scenarios.summaries import Summary
from simulator.scenarios.worlds import HOPED_FOR, NO_EFFECT, SPREAD, TITLES


class _Outcome(NamedTuple):
    """What is assumed of one component's outcome, in words."""

    component: str | None
    scale: str
    effect: str
    people: str


def write_report(folder: Path, rehearsal: Rehearsal, summaries: Mapping[str, Summary]) -> None:
    """Write report.html and scenarios.csv into the folder."""
    lines = map(csv_line, [table.Figure._fields, *table.figures(summaries)])
    write_text(folder / "scenarios.csv", "".join(lines))
    rows = summaries[HOPED_FOR].rows
    learning = [number for number, row in enumerate(rows) if row.backing_off]
    messaged = [number for number, row in enumerate(rows) if row.messages and row.messages.most]
    images = {"messages": plots.plot_messages(summaries)}
    if learning:
        images["probabilities"] = plots.plot_probabilities(summaries, learning)
    if messaged:
        images["outcomes"] = plots.plot_outcomes(summaries, messaged)
    protocol = rehearsal.protocol
    write_page(
        folder / "report.html",
        __package__,
        images,
        **rehearsal._asdict(),
        summaries=summaries,
        findings=findings(rehearsal, summaries),
        titles=TITLES,
        spread=SPREAD,
        learning=learning,
        messaged=messaged,
        capped=[number for number, row in enumerate(rows) if row.capped and row.capped.value],
        outcomes=[_outcome(rehearsal, name) for name in protocol.schedule.components],
        events={name: usual_events_per_day(protocol, name) for name in protocol.schedule.triggered},
        design=[sentence for _, sentence in explained(protocol)],
        carries_over=any(isinstance(rule, RecentRewards) for rule in protocol.state.values())
        or protocol.design == "miwaves",
        with_error=with_error,
        version=__version__,
    )


def _outcome(rehearsal: Rehearsal, component: str | None) -> _Outcome:
    """Describe a component's outcome, its hoped-for effect, and who its people are."""
    population = rehearsal.worlds[NO_EFFECT][component]
    models = population.models
    in_sds = rehearsal.assumptions.effects[component]
    in_units = in_sds * population.reward_sd
    limits = models.protocol.reward
    scale = f"a number from {limits}"
    effect = rounded(in_units, 2)
    if per_unit := rehearsal.percentage_points_per_unit(component):
        scale = f"yes ({limits.max:g}) or no ({limits.min:g})"
        effect = f"{rounded(per_unit * in_units, 2)} percentage points"
    return _Outcome(
        component=component,
        scale=f"{scale}; standard deviation {rounded(population.reward_sd, 2)}",
        effect=f"{effect}, or {in_sds:g} standard deviations",
        people=f"Drawn from models of {len(models.people):,} people. {models.source}",
    )
