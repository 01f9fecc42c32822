"""The `verify`, `fingerprint`, `report` and `export` commands."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from app.cli.shared.database import DataDir, open_study, operator
from app.cli.shared.files import replacing
from app.cli.shared.options import Reason, StudyId
from app.cli.shared.terminal import CommandError, printable, progress_of
from app.service.archive.verify.archive import verify_archive
from app.service.audit import export as exports
from app.service.audit.export_columns import data_dictionary
from app.service.audit.fingerprints import take_fingerprint
from app.service.audit.verifications import record_verification
from app.service.audit.verify import study as audit
from app.service.audit.verify.findings import Findings, Mismatch
from app.service.results.board import board_report
from app.web.board_page import board_page

_MOST_IN_JSON = 1_000  # mismatches that are listed; all are counted


def verify(
    study_id: Annotated[
        str | None, typer.Argument(metavar="STUDY", help="The study's id.", show_default=False)
    ] = None,
    fingerprint: Annotated[
        str | None,
        typer.Option(
            help="A line from `rebandit fingerprint`: all recorded by then must be intact."
        ),
    ] = None,
    archive: Annotated[
        Path | None,
        typer.Option(help="In place of STUDY: an archive's folder or zip. It needs no database."),
    ] = None,
    digest: Annotated[
        str | None, typer.Option(help="With --archive: the digest that the paper quotes.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    data_dir: DataDir = None,
) -> None:
    """Recompute a study from its protocol, seed and reports, and name every mismatch.

    It can run beside a live trial. It is logged, and a mismatch raises an incident.
    """
    listed: list[str] = []

    def keep_the_first(mismatch: Mismatch) -> None:
        if len(listed) < _MOST_IN_JSON:
            listed.append(str(mismatch))

    findings = Findings(keep_the_first if as_json else lambda found: print(printable(str(found))))
    of_archive = {}
    if archive and study_id is None and fingerprint is None:
        of_archive["digest"] = _verify_archive(archive, digest, findings)
    elif archive:
        raise CommandError("--archive: it takes neither a STUDY nor --fingerprint")
    elif digest is not None:
        raise CommandError("--digest: it needs --archive")
    elif study_id is None:
        raise typer.BadParameter("name a STUDY, or give --archive")
    else:
        _verify_study(study_id, fingerprint, data_dir, findings)
    if as_json:
        summary = {
            "verdict": findings.verdict,
            "mismatches": findings.mismatches,
            "first_mismatches": listed,
            "checked": findings.checked,
            "limits": findings.limits,
        }
        print(json.dumps(summary | of_archive, indent=2))
    else:
        counts = ", ".join(_counted(count, what) for what, count in findings.checked.items())
        print(f"Checked {counts}.", *map(printable, findings.limits), sep="\n")
        if of_archive:
            print(f"Digest: {of_archive['digest']}")
    if findings.mismatches:
        verb = "does" if findings.mismatches == 1 else "do"
        raise CommandError(f"{_counted(findings.mismatches, 'stored values')} {verb} not match")
    if not as_json:
        print(f"{findings.verdict}.")


def _counted(count: int, plural: str) -> str:
    """Write a count of records, whose name is in the singular after a 1."""
    singular = re.sub("ies$", "y", plural).removesuffix("s")
    return f"{count:,} {singular if count == 1 else plural}"


def _verify_study(
    study_id: str, fingerprint: str | None, data_dir: Path | None, findings: Findings
) -> None:
    """Verify a study in the database, on as many cores as are of use, and log the verdict."""
    with open_study(data_dir, study_id) as (runtime, study), progress_of("Participants") as show:
        with threadpool_limits(1):
            workers = audit.useful_workers(runtime, study)
            audit.verify(runtime, study, findings, show, fingerprint, workers)
        record_verification(runtime, operator(), study, findings, fingerprint is not None)


def _verify_archive(path: Path, quoted: str | None, findings: Findings) -> str:
    """Verify an archive, against any digest as it was copied from a paper, and return its own."""
    if quoted is not None:
        quoted = "".join(quoted.split()).lower()  # a paper may break it across lines
        if not re.fullmatch("[0-9a-f]{64}", quoted):
            raise CommandError("--digest: must be 64 digits and letters from a to f")
    with progress_of("Participants") as show, threadpool_limits(1):
        return verify_archive(path, findings, show, quoted)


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
