"""The `evaluate` command."""

import os
import textwrap
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from app.cli.shared.database import DataDir, open_study, operator
from app.cli.shared.files import check_picture, replacing
from app.cli.shared.options import Reason, StudyId
from app.cli.shared.terminal import progress_bar
from app.service.evaluation.answers import (
    USUAL_PROBABILITY,
    USUAL_RERUNS,
    USUAL_SEED,
    EvaluationResult,
    NewEvaluation,
)
from app.service.evaluation.running import evaluate_now
from app.service.scenarios.cores import usable_cores
from app.trial.fields import parse

_NICENESS = 19  # the lowest priority, so that a live trial's decisions never wait for it
_WIDTH = 100


def evaluate(
    study_id: StudyId,
    component: Annotated[
        str | None, typer.Option(help="Whose learning. Default: the learning component's.")
    ] = None,
    probability: Annotated[
        float, typer.Option(help="The fixed probability to compare learning with.")
    ] = USUAL_PROBABILITY,
    reruns: Annotated[
        int, typer.Option(help="For each test of personalisation. 0 makes no test.")
    ] = USUAL_RERUNS,
    seed: Annotated[int, typer.Option(help="Of the reruns' draws.")] = USUAL_SEED,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="How many processes. Default: one for each core.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Save a figure: .png, .svg or .pdf.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Ask whether learning did better than a fixed probability, and whether it personalised.

    It is logged as a look at the results. The result is stored, and the console's Results shows it.
    """
    options = {"component": component, "probability": probability, "reruns": reruns, "seed": seed}
    asked = parse(NewEvaluation, options | {"reason": reason})
    if plot:
        check_picture(plot)
    with replacing(plot) if plot else nullcontext() as draft:
        with open_study(data_dir, study_id) as (runtime, study), progress_bar() as bar:
            os.nice(_NICENESS)  # only now, or an embedded database would inherit it
            task = bar.add_task("Starting", total=None)

            def show_progress(counted: str, done: int, total: int) -> None:
                bar.update(task, description=counted, completed=done, total=total)

            workers = jobs or usable_cores()
            evaluation = evaluate_now(runtime, operator(), study, asked, workers, show_progress)
        assert evaluation.result, "it has finished"
        if as_json:
            print(evaluation.model_dump_json(indent=2))
        else:
            _print_result(evaluation.result, evaluation.component)
        if plot and draft:
            from app.cli.analysis.evaluation_plot import plot_evaluation  # matplotlib loads slowly

            plot_evaluation(evaluation.result, probability, draft, plot.suffix[1:].lower())


def _print_result(result: EvaluationResult, component: str | None) -> None:
    """Print both answers in words, each with its warnings and its limits."""
    of_component = f" in {component}" if component else ""
    fixed = result.against_fixed
    print(f"Did learning{of_component} do better than a fixed probability?\n")
    _print_paragraphs(fixed.conclusion, *(f"Warning: {warning}" for warning in fixed.warnings))
    if fixed.leaves_out:
        print("It leaves out:")
        for limit in fixed.leaves_out:
            print(textwrap.fill(limit, _WIDTH, initial_indent="- ", subsequent_indent="  "))
        print()
    _print_paragraphs(fixed.better_comparison)

    personalisation = result.personalisation
    print("Did it personalise?\n")
    _print_paragraphs(
        personalisation.why_not,
        *(test.conclusion for test in personalisation.tests),
        *(f"Warning: {warning}" for warning in personalisation.warnings),
        *personalisation.notes,
    )


def _print_paragraphs(*paragraphs: str | None) -> None:
    """Print those that are not None, each wrapped and followed by a blank line."""
    for paragraph in filter(None, paragraphs):
        print(textwrap.fill(paragraph, _WIDTH), end="\n\n")
