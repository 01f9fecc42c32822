import pytest

from app.postgres import programs
from app.postgres.errors import StoreError


def installed(folder, version, names=("postgres", "initdb", "pg_ctl")):
    folder.mkdir()
    for name in names:
        (folder / name).write_text(f"#!/bin/sh\necho '{name} (PostgreSQL) {version}'\n")
        (folder / name).chmod(0o755)
    return folder


def test_a_new_folder_takes_the_machines_newest_that_fits_and_an_old_one_keeps_its_own(
    tmp_path, monkeypatch
):
    found = [installed(tmp_path / version, version) for version in ("14.9", "15.2", "17.1", "19.0")]
    found.append(installed(tmp_path / "part", "18.1", ["postgres"]))
    monkeypatch.setattr(programs, "_on_this_machine", lambda: found)
    monkeypatch.delenv(programs.CHOICE_VARIABLE, raising=False)

    assert programs.for_a_new_folder() == tmp_path / "17.1"
    assert programs.for_an_existing_folder(15, tmp_path / "gone") == tmp_path / "15.2"
    assert programs.is_bundled(programs.for_an_existing_folder(18, None))
    monkeypatch.setenv(programs.CHOICE_VARIABLE, "bundled")
    assert programs.for_a_new_folder() is None
    monkeypatch.setenv(programs.CHOICE_VARIABLE, str(tmp_path / "14.9"))
    with pytest.raises(StoreError, match="PostgreSQL 15 to 18"):
        programs.for_a_new_folder()
