"""What `analyze --distal` prints."""

from app.analysis.distal import distal_effect
from app.analysis.observations import Question
from app.cli.analysis.inputs import Inputs
from app.cli.analysis.output import (
    Output,
    coefficient_fields,
    join_fields,
    print_coefficients,
    print_join,
    print_json,
    print_notes,
)
from app.cli.shared import files, long_table


def report_distal(inputs: Inputs, question: Question, output: Output) -> None:
    """Estimate one message's effect on an outcome at the end of the study, and print it."""
    with inputs.opened() as (source, stated, people_file):
        found = distal_effect(source, question, stated, people_file)
    outcome = found.columns_used["outcome"]
    if output.plot:
        from app.analysis.plot import plot_effects  # Matplotlib is slow to load

        with files.replacing(output.plot) as draft:
            scale = f"difference in the final {outcome}"
            plot_effects(found, found.excursion, scale, draft, output.plot.suffix[1:].lower())
    effects = list(map(coefficient_fields, found.excursion.effects))
    if output.as_json:
        report = {
            "effects": effects,
            "distal": True,
            "scale": "difference",
            "adjusted_for": found.adjusted_for,
            "columns": found.columns_used,
            "participants": found.participants,
            "rows_used": found.rows_used,
            "rows_left_out": found.left_out,
            "share_available": found.share_available,
            "degrees_of_freedom": found.excursion.effects_fit.degrees_of_freedom,
            "warnings": found.warnings,
        }
        print_json(report | join_fields(found.join))
        return
    print(long_table.columns_used(found.columns_used))
    print_join(found.join)
    print(long_table.rows_used(found.rows_used, found.participants, found.left_out))
    adjusted = f", adjusted for {', '.join(found.adjusted_for)}" if found.adjusted_for else ""
    print_coefficients(f"Effect of one message on the final {outcome}{adjusted}", effects)
    print("\nThis is the effect of one message, with all the others as the trial sent them.")
    if found.share_available < 1:
        print(
            f"It is an average over all points, and counts as 0 at the "
            f"{1 - found.share_available:.0%} that were not available."
        )
    print_notes(found.warnings)
