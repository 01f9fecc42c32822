"""The `verify` and `export` commands."""

from pathlib import Path
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from app.cli.database import DataDir, open_study, operator
from app.cli.files import replacing
from app.cli.options import Reason, StudyId
from app.cli.terminal import CommandError, progress_bar
from app.service.audit import export as exports
from app.service.audit.verify import study as audit
from app.service.audit.verify.findings import Findings


def verify(study_id: StudyId, data_dir: DataDir = None) -> None:
    """Recompute a study from its protocol, seed and reports, and name every mismatch.

    It changes nothing, and can run beside a live trial.
    """
    findings = Findings(print)
    with open_study(data_dir, study_id) as (runtime, study), progress_bar() as bar:
        task = bar.add_task("Participants", total=None)
        with threadpool_limits(1):
            audit.verify(
                runtime, study, findings, lambda n, of: bar.update(task, completed=n, total=of)
            )
    print("Checked", ", ".join(f"{n:,} {what}" for what, n in findings.checked.items()) + ".")
    if findings.mismatches:
        raise CommandError(f"{findings.mismatches:,} stored values do not match")
    print("Everything matches.")


def export(
    study_id: StudyId,
    out: Annotated[Path, typer.Option(help="The CSV file, or a folder for export.csv.")],
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Write a row for each participant and decision point, with a data dictionary beside it."""
    out = out / "export.csv" if out.is_dir() else out
    with open_study(data_dir, study_id) as (runtime, study):
        with replacing(out, 0o600) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            file.writelines(exports.export(runtime, operator(), study, reason))
        if draft != out:  # a pipe has no place beside it
            dictionary = out.with_name(f"{out.stem}.dictionary.csv")
            dictionary.write_text(exports.data_dictionary(study), encoding="utf-8")
            print(f"Wrote {out} and {dictionary}.")
