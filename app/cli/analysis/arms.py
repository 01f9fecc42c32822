"""What `analyze --arms` prints."""

import json

from app.analysis.arms import Comparison
from app.cli.shared.terminal import print_table


def print_comparison(found: Comparison, as_json: bool) -> None:
    if as_json:
        rows = {
            key: [row._asdict() for row in getattr(found, key)] for key in ("arms", "differences")
        }
        print(json.dumps(found._asdict() | rows, indent=2))
        return
    print(f"Each participant's mean {found.outcome}, by arm")
    print_table(
        ["arm", "participants", "mean", "standard error", "without an outcome"],
        [
            (a.name, a.participants, f"{a.mean:.5g}", f"{a.se:.4g}", a.without_outcome)
            for a in found.arms
        ],
    )
    terms = [
        name if name in found.controls else f"{name} (as categories)" for name in found.adjusted_for
    ]
    print(f"\nDifferences, adjusted for {', '.join(terms)}" if terms else "\nDifferences")
    print_table(
        ["arm", "versus", "estimate", "standard error", "95% interval", "p"],
        [
            (
                d.arm,
                d.versus,
                f"{d.estimate:.5g}",
                f"{d.se:.4g}",
                f"{d.lower:.4g} to {d.upper:.4g}",
                f"{d.p_value:.2g}",
            )
            for d in found.differences
        ],
    )
    if len(found.differences) > 1:
        print("\nNo interval allows for there being several comparisons.")
    for warning in found.warnings:
        print(f"\nNote: {warning}")
