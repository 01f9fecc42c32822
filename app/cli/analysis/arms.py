"""What `analyze --arms` prints."""

import json

from app.analysis.arms import Comparison
from app.cli.shared.terminal import print_table


def print_comparison(comparison: Comparison, as_json: bool) -> None:
    """Print the arms' means and their differences, as tables or as JSON."""
    if as_json:
        rows = {
            "arms": [arm._asdict() for arm in comparison.arms],
            "differences": [difference._asdict() for difference in comparison.differences],
        }
        print(json.dumps(comparison._asdict() | rows, indent=2))
        return
    print(f"Each participant's mean {comparison.outcome}, by arm")
    print_table(
        ["arm", "participants", "mean", "standard error", "without an outcome"],
        [
            (arm.name, arm.participants, f"{arm.mean:.5g}", f"{arm.se:.4g}", arm.without_outcome)
            for arm in comparison.arms
        ],
    )
    terms = [
        name if name in comparison.controls else f"{name} (as categories)"
        for name in comparison.adjusted_for
    ]
    print(f"\nDifferences, adjusted for {', '.join(terms)}" if terms else "\nDifferences")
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
    if len(comparison.differences) > 1:
        print("\nNo interval allows for there being several comparisons.")
    for warning in comparison.warnings:
        print(f"\nNote: {warning}")
