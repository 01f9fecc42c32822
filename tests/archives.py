"""Write, change and verify archives."""

import csv
import hashlib
import io
import json
from contextlib import contextmanager

from app.service.archive.verify.archive import verify_archive
from app.service.archive.writing import write_archive
from app.service.audit.verify.findings import Findings
from app.store.audit.staff_actions import Actor

ARCHIVIST = Actor("archivist", None)


def archive_of(runtime, study_id, folder):
    folder.mkdir()
    return write_archive(runtime, ARCHIVIST, runtime.study(study_id), folder, None)


def replayed(path, digest=None):
    """The mismatches in words, and the findings."""
    found = []
    findings = Findings(found.append)
    verify_archive(path, findings, lambda *_: None, digest)
    return list(map(str, found)), findings


def rows_of(path):
    return list(csv.DictReader(io.StringIO(path.read_bytes().decode(), newline="")))


@contextmanager
def forging(folder, name):
    """Yield a table's rows to change. Then write them, and cover the tracks."""
    rows = rows_of(folder / name)
    headings = list(rows[0])
    yield rows
    with (folder / name).open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, headings)
        writer.writeheader()
        writer.writerows(rows)
    manifest = json.loads((folder / "archive.json").read_text())
    manifest["rows"][name] = len(rows)
    (folder / "archive.json").write_text(json.dumps(manifest))
    make_checksums_again(folder)


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def make_checksums_again(folder):
    files = sorted(path for path in folder.iterdir() if path.name != "SHA256SUMS")
    (folder / "SHA256SUMS").write_text("".join(f"{sha256(own)}  {own.name}\n" for own in files))
