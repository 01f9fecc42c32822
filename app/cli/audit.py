"""The `verify`, `fingerprint`, `report` and `export` commands."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from app.cli.shared.database import DataDir, open_study, operator
from app.cli.shared.files import replacing
from app.cli.shared.options import Reason, StudyId
from app.cli.shared.terminal import CommandError, progress_bar
from app.service.audit import export as exports
from app.service.audit.export_columns import data_dictionary
from app.service.audit.fingerprints import take_fingerprint
from app.service.audit.verifications import record_verification
from app.service.audit.verify import study as audit
from app.service.audit.verify.findings import Findings
from app.service.results.board import board_report
from app.web.board_page import board_page


def verify(
    study_id: StudyId,
    fingerprint: Annotated[
        str | None,
        typer.Option(
            help="A line from `rebandit fingerprint`: all recorded by then must be intact."
        ),
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Recompute a study from its protocol, seed and reports, and name every mismatch.

    It can run beside a live trial. It is logged, and a mismatch raises an incident.
    """
    findings = Findings(print)
    with open_study(data_dir, study_id) as (runtime, study), progress_bar() as bar:
        task = bar.add_task("Participants", total=None)

        def show_progress(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)

        with threadpool_limits(1):
            workers = audit.useful_workers(runtime, study)
            audit.verify(runtime, study, findings, show_progress, fingerprint, workers)
        record_verification(runtime, operator(), study, findings, fingerprint is not None)
    print(
        "Checked", ", ".join(f"{count:,} {what}" for what, count in findings.checked.items()) + "."
    )
    print(*findings.limits, sep="\n")
    if findings.mismatches:
        raise CommandError(f"{findings.mismatches:,} stored values do not match")
    print(f"{findings.verdict}.")


def fingerprint(study_id: StudyId, reason: Reason = None, data_dir: DataDir = None) -> None:
    """Print one line that stands for all recorded so far. Keep it outside this database."""
    with open_study(data_dir, study_id) as (runtime, study):
        print(take_fingerprint(runtime, operator(), study, reason))


def report(
    study_id: StudyId,
    out: Annotated[Path, typer.Option(help="The HTML file, which needs nothing else.")],
    closed: Annotated[
        bool, typer.Option("--closed", help="Add the message dose and the effects. It unblinds.")
    ] = False,
    by: Annotated[str | None, typer.Option(help="Group people by an attribute, or arm.")] = None,
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Write the report for a safety monitoring board."""
    with open_study(data_dir, study_id) as (runtime, study), replacing(out, 0o600) as draft:
        page = board_page(board_report(runtime, operator(), study, closed, reason, by))
        draft.write_text(page, encoding="utf-8")
    print(f"Wrote {out}.")


def export(
    study_id: StudyId,
    out: Annotated[Path, typer.Option(help="The CSV file, or a folder for export.csv.")],
    excluded: Annotated[
        bool, typer.Option("--excluded", help="Include excluded participants.")
    ] = False,
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Write a row for each participant and point, with a dictionary and the changes beside it."""
    out = out / "export.csv" if out.is_dir() else out
    with open_study(data_dir, study_id) as (runtime, study):
        is_file = _write_private(out, exports.export(runtime, operator(), study, reason, excluded))
        if is_file:  # a pipe has no place beside it for the other two
            dictionary = out.with_name(f"{out.stem}.dictionary.csv")
            changes = out.with_name(f"{out.stem}.changes.csv")
            dictionary.write_text(data_dictionary(runtime, study), encoding="utf-8")
            _write_private(changes, exports.export_changes(runtime, study))
            print(f"Wrote {out}, {dictionary} and {changes}.")


def _write_private(path: Path, pieces: Iterable[str]) -> bool:
    """Write text to a file that only its owner can read. Return False if `path` is a pipe."""
    with replacing(path, 0o600) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.writelines(pieces)
    return draft != path
