"""The `analyze` command."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from app.analysis.arms import compare_arms
from app.analysis.excursion import excursion_effect, mean_outcome_under
from app.analysis.kind_comparisons import KindComparison, compare_kinds
from app.analysis.long_table import Roles
from app.analysis.observations import Question, Selection, read_observations
from app.analysis.people import ArmsQuestion, read_people
from app.analysis.regression import Coefficient
from app.cli.analysis.arms import print_comparison
from app.cli.shared import files, long_table
from app.cli.shared.groups import with_option_groups
from app.cli.shared.terminal import CommandError, print_table
from app.tabular.problems import BadTable, UnclearColumn
from app.tabular.reader import ReadOptions

_LARGEST_LOG = 700.0  # the exponential of much more would overflow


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
    numerator: Annotated[
        float | None, typer.Option(help="The weights' numerator. Default: the mean probability.")
    ] = None,
    target_probability: Annotated[
        float, typer.Option(help="Also estimate the mean outcome under this fixed probability.")
    ] = 0.5,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Write a .png, .svg or .pdf.")] = None,
    *,
    columns: long_table.Columns,
    table_format: files.TableFormat,
) -> None:
    """Estimate the causal excursion effect of a message. An export needs no column options."""
    if numerator is not None and not 0 < numerator < 1:
        raise CommandError("--numerator: must lie between 0 and 1")
    if not 0 <= target_probability <= 1:
        raise CommandError("--target-probability: must be from 0 to 1")
    if plot:
        files.check_picture(plot)
    roles = Roles(*columns)
    if arms or arm or stage:
        if any((moderators, relative_risk, lag, by_message, factor, numerator, plot)):
            raise CommandError(
                "--arms: it takes only --outcome, --arm, --stage, --drawn-only, --controls, "
                "--strata, --component and --id"
            )
        with files.reading(table) as content:
            arms_question = ArmsQuestion(
                roles,
                arm=arm,
                strata=[strata],
                controls=[controls],
                stage=stage,
                drawn_only=drawn_only,
            )
            people = read_people(content, arms_question, ReadOptions(*table_format))
            print_comparison(compare_arms(people), as_json)
        return
    if strata or drawn_only:
        raise CommandError(f"{'--strata' if strata else '--drawn-only'}: it needs --arms")
    if factor and (by_message or numerator):
        raise CommandError("--factor: it takes neither --by-message nor --numerator")
    question = Question(
        roles=roles,
        controls=[controls],
        moderators=[moderators],
        lag=lag,
        by_message=by_message,
        yes_or_no=relative_risk,
        factor=factor,
    )
    with files.reading(table) as content:
        selection = _read_or_suggest_arms(content, question, ReadOptions(*table_format))
        data = selection.observations
        numerator = numerator or data.usual_numerator
        if data.kinds:
            comparison = compare_kinds(data, numerator, relative_risk)
        else:
            excursion = excursion_effect(data, numerator, relative_risk)
            comparison = KindComparison(excursion, differences=[], warnings=[], pairs={})
        result = comparison.excursion
        value = mean_outcome_under(data, target_probability)
    scale = "log relative risk" if relative_risk else "difference"
    if plot:
        from app.analysis.plot import plot_effects  # Matplotlib is slow to load

        with files.replacing(plot) as draft:
            plot_effects(selection, result, scale, draft, plot.suffix[1:].lower())
    off_policy = {"probability": target_probability} | value._asdict()
    del off_policy["term"], off_policy["p_value"]
    report = {
        "effects": [_coefficient_as_json(effect, relative_risk) for effect in result.effects],
        "differences": [
            _coefficient_as_json(difference, relative_risk) for difference in comparison.differences
        ],
        "controls": [control._asdict() for control in result.controls],
        "scale": scale,
        "lag": lag,
        "off_policy": off_policy,
        "numerator": numerator,
        "columns": selection.columns_used,
        "participants": len(set(data.participants.tolist())),
        "rows_used": len(data.outcomes),
        "rows_left_out": selection.left_out,
        "degrees_of_freedom": result.effects_fit.degrees_of_freedom,
        "warnings": selection.warnings + comparison.warnings,
        "missing": {
            "with_message": selection.missing.with_message,
            "without_message": selection.missing.without_message,
        },
    }
    if factor and data.kinds:
        del report["off_policy"], report["numerator"]
        report |= {"factor": factor, "versus": data.kinds.names[0]}
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        _print_report(report, selection.missing.words())


def _read_or_suggest_arms(content: bytes, question: Question, stated: ReadOptions) -> Selection:
    """Read the observations. If the action or the outcome is not found, suggest `--arms` too."""
    try:
        return read_observations(content, question, stated)
    except UnclearColumn as unclear:
        if "--action" not in unclear.detail and "--outcome" not in unclear.detail:
            raise
        advice = "for a table with a row for each person, use --arms or --arm COLUMN"
        raise BadTable(f"{unclear.detail}; {advice}") from None


def _coefficient_as_json(coefficient: Coefficient, is_log: bool) -> dict[str, Any]:
    """Return a coefficient's fields for the report. A log gets its relative risk added."""
    fields = coefficient._asdict()
    if is_log:
        fields["relative_risk"] = math.exp(min(coefficient.estimate, _LARGEST_LOG))
        fields["relative_risk_ci_low"] = math.exp(min(coefficient.ci_low, _LARGEST_LOG))
        fields["relative_risk_ci_high"] = math.exp(min(coefficient.ci_high, _LARGEST_LOG))
    return fields


def _print_report(report: dict[str, Any], missing_sentence: str) -> None:
    """Print as text and tables the report that `--json` would print whole."""
    print(long_table.columns_used(report["columns"]))
    used = long_table.rows_used(
        report["rows_used"], report["participants"], report["rows_left_out"]
    )
    print(used if "factor" in report else f"{used} Numerator: {report['numerator']:.4g}.")
    print(missing_sentence)
    outcome = report["columns"]["outcome"] + (f" at lag {report['lag']}" if report["lag"] else "")
    scale_phrase = "" if report["scale"] == "difference" else f", as a {report['scale']}"
    titles = {
        "effects": f"Effect of a message on {outcome}{scale_phrase}",
        "differences": "Differences between the kinds",
        "controls": "Controls",
    }
    if "factor" in report:
        titles["effects"] = (
            f"Effect on {outcome} of each level, against {report['versus']}{scale_phrase}"
        )
        titles["differences"] = "Differences between the other levels"
    for key, title in titles.items():
        if rows := list(map(_table_row, report[key])):
            print(f"\n{title}")
            print_table(list(rows[0]), [list(row.values()) for row in rows])
    if value := report.get("off_policy"):
        print(
            f"\nMean {outcome} per decision at a fixed probability of {value['probability']:g}: "
            f"{value['estimate']:.4g} ({value['ci_low']:.4g} to {value['ci_high']:.4g}). "
            "This leaves out delayed effects."
        )
    for warning in report["warnings"]:
        print(f"\nNote: {warning}")


def _table_row(coefficient: dict[str, Any]) -> dict[str, str]:
    """Format one of the report's coefficients as a table's cells, by heading."""
    formats = {
        "term": "{term}",
        "estimate": "{estimate:.7g}",
        "standard error": "{standard_error:.4g}",
        "95% interval": "{ci_low:.4g} to {ci_high:.4g}",
        "p": "{p_value:.2g}",
    }
    if "relative_risk" in coefficient:
        interval = "{relative_risk_ci_low:.4g} to {relative_risk_ci_high:.4g}"
        formats["relative risk"] = f"{{relative_risk:.4g}} ({interval})"
    return {heading: template.format_map(coefficient) for heading, template in formats.items()}
