"""The `analyze` command: its options, and which analysis they ask for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from app.analysis.observations import Question
from app.analysis.people import ArmsQuestion
from app.analysis.roles import Roles
from app.cli.analysis.arms import report_arms
from app.cli.analysis.distal import report_distal
from app.cli.analysis.effects import report_effects
from app.cli.analysis.inputs import Inputs, PeopleOptions
from app.cli.analysis.output import Output
from app.cli.shared import files, long_table
from app.cli.shared.groups import with_option_groups
from app.cli.shared.terminal import CommandError

_ONLY_FOR_ARMS = ("--strata", "--drawn-only", "--versus")
_FOR_KINDS = ("--by-message", "--factor")
# By option, those that cannot go with it.
_EXCLUDED = {
    "--arms": ("--moderators", "--lag", *_FOR_KINDS, "--numerator", "--doubly-robust", "--distal"),
    "--factor": ("--by-message", "--numerator"),
    "--doubly-robust": (*_FOR_KINDS, "--numerator"),
    "--tipping-point": (*_FOR_KINDS, "--numerator"),
    "--distal": (
        "--relative-risk", "--lag", *_FOR_KINDS, "--numerator", "--doubly-robust",
        "--tipping-point",
    ),
}  # fmt: skip


@with_option_groups
def analyze(
    table: Annotated[
        Path, typer.Argument(metavar="CSV", help="Long form: CSV, xlsx, sav, dta or xpt.")
    ],
    controls: Annotated[
        str, typer.Option(help="Terms that predict the outcome, such as a,b,a:b,C(c).")
    ] = "",
    moderators: Annotated[str, typer.Option(help="Terms that may change the effect.")] = "",
    relative_risk: Annotated[
        bool, typer.Option("--relative-risk", help="For an outcome of 0 or 1.")
    ] = False,
    lag: Annotated[
        int, typer.Option(min=0, help="The effect on the outcome so many decision points later.")
    ] = 0,
    by_message: Annotated[
        bool, typer.Option("--by-message", help="Compare the kinds in the column `message`.")
    ] = False,
    factor: Annotated[
        str | None, typer.Option(help="Compare each level of this factor with its first.")
    ] = None,
    arms: Annotated[
        bool, typer.Option("--arms", help="Compare the arms instead, with the person as the unit.")
    ] = False,
    arm: Annotated[
        str | None, typer.Option(help="The arm's column, if that is not `arm`. It implies --arms.")
    ] = None,
    stage: Annotated[
        str | None,
        typer.Option(help="Compare this stage's arms, among those who were drawn in it."),
    ] = None,
    drawn_only: Annotated[
        bool, typer.Option("--drawn-only", help="With --arms: leave out arms that were not drawn.")
    ] = False,
    strata: Annotated[
        str, typer.Option(help="With --arms: categories such as a,b. Default: `stratum`, if there.")
    ] = "",
    versus: Annotated[
        str | None, typer.Option(help="With --arms: the arm to set the others against.")
    ] = None,
    distal: Annotated[
        bool,
        typer.Option("--distal", help="One message's effect on an outcome at the study's end."),
    ] = False,
    doubly_robust: Annotated[
        bool, typer.Option("--doubly-robust", help="Model the missing outcomes on the controls.")
    ] = False,
    tipping_point: Annotated[
        bool,
        typer.Option("--tipping-point", help="Find the missing outcomes that change the result."),
    ] = False,
    numerator: Annotated[
        float | None, typer.Option(help="The weights' numerator. Default: the mean probability.")
    ] = None,
    target_probability: Annotated[
        float, typer.Option(help="Also estimate the mean outcome under this fixed probability.")
    ] = 0.5,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Write a .png, .svg or .pdf.")] = None,
    *,
    people: PeopleOptions,
    columns: long_table.Columns,
    table_format: files.TableFormat,
) -> None:
    """Estimate a message's effect, or compare the arms. An export needs no column options."""
    if numerator is not None and not 0 < numerator < 1:
        raise CommandError("--numerator: must lie between 0 and 1")
    if not 0 <= target_probability <= 1:
        raise CommandError("--target-probability: must be from 0 to 1")
    compares_arms = bool(arms or arm or stage)
    _check_together(
        {
            "--arms": compares_arms,
            "--strata": strata,
            "--drawn-only": drawn_only,
            "--versus": versus,
            "--moderators": moderators,
            "--relative-risk": relative_risk,
            "--lag": lag,
            "--by-message": by_message,
            "--factor": factor,
            "--numerator": numerator,
            "--distal": distal,
            "--doubly-robust": doubly_robust,
            "--tipping-point": tipping_point,
            "--plot": plot,
        }
    )
    if plot:
        files.check_picture(plot)
    roles = Roles(*columns)
    inputs = Inputs(table, table_format, people, roles)
    output = Output(as_json, plot, tipping_point)
    if compares_arms:
        arms_question = ArmsQuestion(
            roles,
            arm=arm,
            strata=[strata],
            controls=[controls],
            stage=stage,
            drawn_only=drawn_only,
            versus=versus,
        )
        report_arms(inputs, arms_question, relative_risk, output)
        return
    question = Question(
        roles=roles,
        controls=[controls],
        moderators=[moderators],
        lag=lag,
        by_message=by_message,
        yes_or_no=relative_risk,
        factor=factor,
        keeps_missing=doubly_robust or tipping_point,
    )
    if distal:
        report_distal(inputs, question, output)
    else:
        report_effects(inputs, question, numerator, target_probability, output)


def _check_together(values: Mapping[str, object]) -> None:
    """Refuse options that cannot go together, or that need another. An unset one is falsy."""
    given = {option for option, value in values.items() if value}
    for option, excluded in _EXCLUDED.items():
        clashing = [other for other in excluded if other in given]
        if option in given and clashing:
            raise CommandError(f"{option}: it does not go with {' or '.join(clashing)}")
    if "--arms" in given:
        if "--plot" in given and "--tipping-point" not in given:
            raise CommandError("--plot: with --arms, it needs --tipping-point")
        return
    for option in _ONLY_FOR_ARMS:
        if option in given:
            raise CommandError(f"{option}: it needs --arms")
    if {"--tipping-point", "--relative-risk"} <= given:
        raise CommandError("--tipping-point: it works on the risk difference; drop --relative-risk")
