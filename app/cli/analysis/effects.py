"""What `analyze` says of a message's effect on the outcome that follows it."""

from typing import NamedTuple

import numpy as np

from app.analysis.doubly_robust import DoublyRobust
from app.analysis.excursion import excursion_effect, mean_outcome_under
from app.analysis.kind_comparisons import KindComparison, compare_kinds
from app.analysis.memory import check_design_fits
from app.analysis.observations import Question, Selection, read_observations
from app.analysis.regression import Coefficient
from app.analysis.tipping import Sensitivity
from app.cli.analysis.inputs import Inputs
from app.cli.analysis.output import (
    Output,
    Report,
    coefficient_fields,
    join_fields,
    print_coefficients,
    print_join,
    print_json,
    print_notes,
)
from app.cli.analysis.tipping import print_tipping, save_tipping_plot, tipping_fields
from app.cli.shared import files, long_table


class _Estimates(NamedTuple):
    """What either estimator finds."""

    comparison: KindComparison
    mean_at_target: Coefficient
    numerator: float | None = None  # the doubly robust estimator has none
    sensitivity: Sensitivity | None = None


def report_effects(
    inputs: Inputs,
    question: Question,
    numerator: float | None,
    target_probability: float,
    output: Output,
) -> None:
    """Estimate the causal excursion effect, and print it."""
    with inputs.opened() as (source, stated, people_file):
        selection = read_observations(source, question, stated, people_file)
        _check_fits(selection)
        if question.keeps_missing:
            found = _doubly_robust(selection, question, target_probability, output.tipping_point)
        else:
            found = _least_squares(selection, question, target_probability, numerator)
    report = _report(selection, question, found, target_probability)
    if output.plot and found.sensitivity:
        save_tipping_plot([found.sensitivity], report["columns"]["outcome"], output.plot)
    elif output.plot:
        from app.analysis.plot import plot_effects  # Matplotlib is slow to load

        with files.replacing(output.plot) as draft:
            file_format = output.plot.suffix[1:].lower()
            plot_effects(selection, found.comparison.excursion, report["scale"], draft, file_format)
    if output.as_json:
        print_json(report)
        return
    _print_report(report, selection)
    if found.sensitivity:
        print_tipping(found.sensitivity)
    print_notes(report["warnings"])


def _check_fits(selection: Selection) -> None:
    """Refuse a model that is too wide for the memory."""
    data = selection.observations
    effects = (1 + len(data.moderators)) * (len(data.kinds.names) if data.kinds else 1)
    people = int(data.participants.max()) + 1
    check_design_fits(len(data.outcomes), people, 1 + len(data.controls) + effects)


def _least_squares(
    selection: Selection, question: Question, target_probability: float, numerator: float | None
) -> _Estimates:
    """Estimate from the rows that have an outcome."""
    data = selection.observations
    numerator = numerator or data.usual_numerator
    if data.kinds:
        comparison = compare_kinds(data, numerator, question.yes_or_no)
    else:
        excursion = excursion_effect(data, numerator, question.yes_or_no)
        comparison = KindComparison(excursion, differences=[], warnings=[], pairs={})
    return _Estimates(comparison, mean_outcome_under(data, target_probability), numerator)


def _doubly_robust(
    selection: Selection, question: Question, target_probability: float, with_tipping: bool
) -> _Estimates:
    """Estimate from all randomised rows, with models for the outcomes that are missing."""
    models = DoublyRobust(selection.observations)
    excursion = models.effects(question.yes_or_no)
    return _Estimates(
        KindComparison(excursion, differences=[], warnings=models.warnings(), pairs={}),
        models.mean_outcome_under(target_probability),
        sensitivity=models.sensitivity() if with_tipping else None,
    )


def _report(
    selection: Selection, question: Question, found: _Estimates, target_probability: float
) -> Report:
    """Return all that `--json` prints."""
    data = selection.observations
    is_log = question.yes_or_no
    excursion = found.comparison.excursion
    off_policy = {"probability": target_probability} | found.mean_at_target._asdict()
    del off_policy["term"], off_policy["p_value"]
    report: Report = {
        "effects": [coefficient_fields(effect, is_log) for effect in excursion.effects],
        "differences": [coefficient_fields(pair, is_log) for pair in found.comparison.differences],
        "controls": list(map(coefficient_fields, excursion.controls)),
        "scale": "log relative risk" if is_log else "difference",
        "lag": question.lag,
        "off_policy": off_policy,
        "numerator": found.numerator,
        "columns": selection.columns_used,
        "participants": len(np.unique(data.participants)),
        "rows_used": len(data.outcomes),
        "rows_left_out": selection.left_out,
        "degrees_of_freedom": excursion.effects_fit.degrees_of_freedom,
        "warnings": selection.warnings + found.comparison.warnings,
        "missing": {
            "with_message": selection.missing.with_message,
            "without_message": selection.missing.without_message,
        },
    }
    if question.factor and data.kinds:
        del report["off_policy"], report["numerator"]
        report |= {"factor": question.factor, "versus": data.kinds.names[0]}
    if question.keeps_missing:
        del report["numerator"]
        report["doubly_robust"] = {
            "rows_without_outcome": int(np.isnan(data.outcomes).sum()),
            "modelled_on": list(data.controls | data.moderators),
        }
    if found.sensitivity:
        report["tipping_point"] = [tipping_fields(found.sensitivity)]
    return report | join_fields(selection.join)


def _print_report(report: Report, selection: Selection) -> None:
    """Print the report's rows and estimates as text and tables."""
    print(long_table.columns_used(report["columns"]))
    print_join(selection.join)
    used = long_table.rows_used(
        report["rows_used"], report["participants"], report["rows_left_out"]
    )
    print(f"{used} Numerator: {report['numerator']:.4g}." if "numerator" in report else used)
    print(selection.missing.words())
    if robust := report.get("doubly_robust"):
        given = ", ".join(["the action", *robust["modelled_on"]])
        print(
            f"Doubly robust: {robust['rows_without_outcome']:,} rows without an outcome are kept, "
            f"and taken to be missing at random given {given}."
        )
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
        print_coefficients(title, report[key])
    if value := report.get("off_policy"):
        print(
            f"\nMean {outcome} per decision at a fixed probability of {value['probability']:g}: "
            f"{value['estimate']:.4g} ({value['ci_low']:.4g} to {value['ci_high']:.4g}). "
            "This leaves out delayed effects."
        )
