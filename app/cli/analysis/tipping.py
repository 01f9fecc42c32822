"""What `analyze --tipping-point` prints and draws."""

from itertools import product
from pathlib import Path

from app.analysis.regression import Coefficient
from app.analysis.tipping import Sensitivity, TippingPoint, conclusion_of
from app.cli.analysis.output import Report
from app.cli.shared import files
from app.cli.shared.terminal import print_table

_SHIFTS_IN_GRID = 11


def tipping_fields(sensitivity: Sensitivity) -> Report:
    """Return one comparison's tipping points for a report, with a grid of shifts around them."""
    fields = {
        "sides": [side._asdict() for side in sensitivity.sides],
        "outcome_sd": sensitivity.outcome_sd,
        "main": _estimate_fields(sensitivity.at(0, 0)),
        "points": [point._asdict() for point in sensitivity.tipping_points()],
        "grid": [
            {"shifts": shifts} | _estimate_fields(sensitivity.at(*shifts))
            for shifts in product(*sensitivity.shifts_to_show(_SHIFTS_IN_GRID))
        ],
    }
    if sensitivity.is_yes_or_no:
        lowest, highest = map(_estimate_fields, sensitivity.extremes())
        fields["extremes"] = {"lowest": lowest, "highest": highest}
    return fields


def print_tipping(sensitivity: Sensitivity) -> None:
    """Print what one comparison's missing outcomes would have to be, to change its conclusion."""
    first, second = sensitivity.sides
    main = sensitivity.at(0, 0)
    print(f"\nTipping point: {first.name}, against {second.name}")
    points = sensitivity.tipping_points()
    if not points:
        print("No outcome is missing.")
        return
    counts = "; ".join(
        f"{side.name}, {side.missing:,} of {side.total:,}"
        + (f", taken to average {side.assumed_mean:.4g}" if side.missing else "")
        for side in sensitivity.sides
    )
    print(f"Missing: {counts}.")
    print(f"That gives {_with_interval(main)}.")
    print_table(
        ["if these missing outcomes", "moved by", "to average", "the conclusion would be"],
        list(map(_table_row, points)),
    )
    for point in points:
        if point.shifts_at_fixed_width:
            print(
                f"For {' and '.join(point.shifted)}, that is no sign of robustness. So few are "
                "missing that their share is uncertain, and the interval widens faster than the "
                "estimate moves. At its present width, it would tip at "
                f"{_signed(point.shifts_at_fixed_width)}."
            )
    if sensitivity.is_yes_or_no:
        lowest, highest = map(_with_interval, sensitivity.extremes())
        print(f"The most extreme missing answers would give {lowest}, or {highest}.")
    else:
        print(f"For scale, the known outcomes' standard deviation is {sensitivity.outcome_sd:.3g}.")


def save_tipping_plot(sensitivities: list[Sensitivity], outcome: str, path: Path) -> None:
    """Write a picture of each comparison's conclusion, by the missing outcomes of both sides."""
    from app.analysis.tipping_plot import plot_tipping  # Matplotlib is slow to load

    with files.replacing(path) as draft:
        plot_tipping(sensitivities, outcome, draft, path.suffix[1:].lower())


def _estimate_fields(estimate: Coefficient) -> Report:
    """Return an estimate's fields for a report, with the conclusion that it allows."""
    fields = estimate._asdict() | {"conclusion": conclusion_of(estimate)}
    del fields["term"]
    return fields


def _with_interval(estimate: Coefficient) -> str:
    """Return an estimate in words, with its interval and its conclusion."""
    interval = f"{estimate.ci_low:.4g} to {estimate.ci_high:.4g}"
    return f"{estimate.estimate:.4g} ({interval}: {conclusion_of(estimate)})"


def _table_row(point: TippingPoint) -> list[str | None]:
    """Format one tipping point as a table's cells."""
    names = " and ".join(point.shifted)
    if point.shifts_at_fixed_width:
        return [names, "any amount", None, "still unclear, as the interval widens"]
    if point.shifts is None or point.missing_means is None:
        return [names, "any possible amount", None, "the same"]
    return [
        names,
        _signed(point.shifts),
        " and ".join(f"{mean:.4g}" for mean in point.missing_means),
        point.becomes,
    ]


def _signed(shifts: list[float]) -> str:
    """Write the shifts of one side or of both, with their signs."""
    return " and ".join(f"{shift:+.3g}" for shift in shifts)
