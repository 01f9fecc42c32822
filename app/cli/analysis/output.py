"""Where the results of `analyze` go, and the parts that its reports share."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from app.analysis.join import JoinReport
from app.analysis.regression import Coefficient
from app.analysis.relative_risk import ratio_of
from app.cli.shared.terminal import print_table, printable

Report = dict[str, Any]


class Output(NamedTuple):
    """What the user wants of the results."""

    as_json: bool
    plot: Path | None
    tipping_point: bool


def print_json(report: Report) -> None:
    """Print a report as JSON."""
    print(json.dumps(report, indent=2, allow_nan=False))


def join_fields(join: JoinReport | None) -> Report:
    """Return what a report says of the people file, if there is one."""
    return {"people": join._asdict()} if join else {}


def print_join(join: JoinReport | None) -> None:
    """Print what was taken from the people file, if there is one."""
    if join:
        everyone = join.matched + len(join.only_in_trial)
        print(
            f"From the people file: {', '.join(join.columns)}. Its {join.id_column} matches "
            f"{join.matched:,} of the trial's {everyone:,} participants."
        )


def print_notes(warnings: Iterable[str]) -> None:
    """Print each warning as a paragraph."""
    for warning in warnings:
        print(f"\nNote: {printable(warning)}")


def coefficient_fields(coefficient: Coefficient, is_log: bool = False) -> Report:
    """Return a coefficient's fields for a report. A log gets its relative risk added."""
    fields = coefficient._asdict()
    if is_log:
        fields["relative_risk"] = ratio_of(coefficient.estimate)
        fields["relative_risk_ci_low"] = ratio_of(coefficient.ci_low)
        fields["relative_risk_ci_high"] = ratio_of(coefficient.ci_high)
    return fields


def print_coefficients(title: str, coefficients: list[Report]) -> None:
    """Print a report's coefficients as a table, or nothing if there are none."""
    if not coefficients:
        return
    formats = {
        "term": "{term}",
        "estimate": "{estimate:.7g}",
        "standard error": "{standard_error:.4g}",
        "95% interval": "{ci_low:.4g} to {ci_high:.4g}",
        "p": "{p_value:.2g}",
    }
    if "relative_risk" in coefficients[0]:
        interval = "{relative_risk_ci_low:.4g} to {relative_risk_ci_high:.4g}"
        formats["relative risk"] = f"{{relative_risk:.4g}} ({interval})"
    print(f"\n{title}")
    print_table(
        list(formats),
        [[template.format_map(row) for template in formats.values()] for row in coefficients],
    )
