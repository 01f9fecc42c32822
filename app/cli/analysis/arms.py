"""What `analyze --arms` and `analyze --stage` print."""

from typing import NamedTuple

import numpy as np

from app.analysis.arms import Comparison, fit_arms
from app.analysis.arms_tipping import arms_sensitivities
from app.analysis.follow_up import FollowUp, follow_up_by_arm, unequal_loss_warnings
from app.analysis.people import ArmsQuestion, People, read_people
from app.analysis.risks import Risks, compare_risks, is_yes_or_no
from app.analysis.tipping import Sensitivity
from app.cli.analysis.inputs import Inputs
from app.cli.analysis.output import Output, Report, join_fields, print_join, print_json, print_notes
from app.cli.analysis.tipping import print_tipping, save_tipping_plot, tipping_fields
from app.cli.shared.terminal import print_table
from app.trial.errors import Invalid


class _Findings(NamedTuple):
    """All that is said of the arms."""

    comparison: Comparison  # with the warnings of the other findings too
    follow_up: list[FollowUp]
    risks: Risks | None  # for an outcome of yes or no
    sensitivities: list[Sensitivity]  # one for each difference, if they are asked for


def report_arms(inputs: Inputs, question: ArmsQuestion, needs_risks: bool, output: Output) -> None:
    """Compare the arms, and print their means and their differences, as tables or as JSON."""
    with inputs.opened() as (source, stated, people_file):
        people = read_people(source, question, stated, people_file)
        found = _findings(people, needs_risks, output.tipping_point)
    if output.plot:
        save_tipping_plot(found.sensitivities, people.outcome, output.plot)
    if output.as_json:
        print_json(_report(found) | join_fields(people.join))
        return
    print_join(people.join)
    _print_means(found, people.is_averaged)
    if not people.is_averaged and any(arm.lost for arm in found.follow_up):
        _print_follow_up(found.follow_up)
    _print_differences(found)
    for sensitivity in found.sensitivities:
        print_tipping(sensitivity)
    print_notes(found.comparison.warnings)


def _findings(people: People, needs_risks: bool, with_tipping: bool) -> _Findings:
    """Make the comparison, and what goes with it. Refuse an outcome that cannot be compared so."""
    outcomes = np.unique(people.means[np.isfinite(people.means)])
    if len(outcomes) == 1:  # a p-value would be rounding error
        raise Invalid("not_estimable", f"everyone's {people.outcome} is {outcomes[0]:g}")
    if needs_risks and not is_yes_or_no(people):
        cause = "--relative-risk: between arms, it needs one outcome of 0 or 1 for each person"
        raise Invalid("not_estimable", cause)
    comparison, fits = fit_arms(people)
    follow_up = follow_up_by_arm(people)
    risks = compare_risks(people, comparison, fits) if is_yes_or_no(people) else None
    warnings = comparison.warnings + (risks.warnings if risks else [])
    if not (people.is_averaged or with_tipping):
        warnings += unequal_loss_warnings(follow_up)
    if with_tipping and (people.is_averaged or people.absent):
        warnings.append(
            "The tipping point shifts only the people who have points to count, and an outcome at "
            "none of them. Gaps between a person's outcomes stay as they are."
        )
    sensitivities = arms_sensitivities(people, comparison.differences, fits) if with_tipping else []
    return _Findings(comparison._replace(warnings=warnings), follow_up, risks, sensitivities)


def _report(found: _Findings) -> Report:
    """Return what `--json` prints."""
    report = found.comparison._asdict() | {
        "arms": [arm._asdict() for arm in found.comparison.arms],
        "differences": [difference._asdict() for difference in found.comparison.differences],
        "follow_up": [arm._asdict() for arm in found.follow_up],
    }
    if found.risks:
        report["risks"] = [risk._asdict() for risk in found.risks.risks]
        report["risk_ratios"] = [ratio._asdict() for ratio in found.risks.ratios]
    if found.sensitivities:
        report["tipping_point"] = list(map(tipping_fields, found.sensitivities))
    return report


def _print_means(found: _Findings, is_averaged: bool) -> None:
    """Print each arm's mean, or its risk."""
    comparison = found.comparison
    subject = "Each participant's mean " if is_averaged else ""
    print(f"{subject}{comparison.outcome}, by arm")
    headings = ["arm", "participants", "mean", "standard error", "without an outcome"]
    rows: list[list[object]] = [
        [arm.name, arm.participants, f"{arm.mean:.5g}", f"{arm.se:.4g}", arm.without_outcome]
        for arm in comparison.arms
    ]
    if found.risks:
        headings[2:3] = ["yes", "risk"]
        for row, risk in zip(rows, found.risks.risks, strict=True):
            row.insert(2, risk.events)
    if any(arm.without_control for arm in comparison.arms):
        headings.append("without a control")
        for row, arm in zip(rows, comparison.arms, strict=True):
            row.append(arm.without_control)
    print_table(headings, rows)


def _print_follow_up(arms: list[FollowUp]) -> None:
    """Print each arm's loss to follow-up."""
    headings = ["arm", "allocated", "lost", "share", "of them, not in the people file"]
    width = len(headings) - (arms[0].not_in_people_file is None)
    rows = [
        (arm.arm, arm.participants, arm.lost, f"{arm.share_lost:.1%}", arm.not_in_people_file)
        for arm in arms
    ]
    print("\nLost to follow-up")
    print_table(headings[:width], [row[:width] for row in rows])


def _print_differences(found: _Findings) -> None:
    """Print each pair's difference, and its risk ratio if the outcome is a yes or no."""
    comparison = found.comparison
    adjusted = _adjustment(comparison)
    print(f"\n{'Risk differences' if found.risks else 'Differences'}{adjusted}")
    print_table(
        ["arm", "versus", "estimate", "standard error", "95% interval", "p"],
        [
            (
                difference.arm,
                difference.versus,
                f"{difference.estimate:.5g}",
                f"{difference.se:.4g}",
                f"{difference.lower:.4g} to {difference.upper:.4g}",
                f"{difference.p_value:.2g}",
            )
            for difference in comparison.differences
        ],
    )
    if found.risks:
        print(f"\nRisk ratios{adjusted}")
        _print_ratios(found.risks)
    if len(comparison.differences) > 1:
        print("\nNo interval allows for there being several comparisons.")


def _adjustment(comparison: Comparison) -> str:
    """Say what a comparison is adjusted for. Several strata are crossed, and not added."""
    strata = [name for name in comparison.adjusted_for if name not in comparison.controls]
    terms = [f"{name} (as categories)" for name in strata]
    if len(strata) > 1:
        terms = [f"each combination of {' and '.join(strata)}"]
    terms += comparison.controls
    return f", adjusted for {', '.join(terms)}" if terms else ""


def _print_ratios(risks: Risks) -> None:
    """Print each pair's risk ratio, or why it has none."""
    rows = [
        (ratio.arm, ratio.versus, f"none: {ratio.why_not}", None, None)
        if ratio.why_not
        else (
            ratio.arm,
            ratio.versus,
            f"{ratio.estimate:.5g}",
            f"{ratio.lower:.4g} to {ratio.upper:.4g}",
            f"{ratio.p_value:.2g}",
        )
        for ratio in risks.ratios
    ]
    print_table(["arm", "versus", "estimate", "95% interval", "p"], rows)
