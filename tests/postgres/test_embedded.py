import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor

import psycopg2
import pytest

from app.postgres import embedded_account
from app.postgres.embedded import EmbeddedPostgres
from app.postgres.embedded_account import run_program


@pytest.fixture(autouse=True)
def with_initdb_itself(monkeypatch):
    monkeypatch.setattr("app.postgres.embedded.run_program", run_program)


def ask(url, statement):
    connection = psycopg2.connect(url)
    with connection, connection.cursor() as cursor:
        cursor.execute(statement)
        answer = cursor.fetchone()[0]
    connection.close()
    return answer


@pytest.mark.parametrize("folder", ["a b", 'long, "odd" $HOME ' * 8])
def test_it_is_private_keeps_its_data_and_stops_with_its_last_user(tmp_path, folder):
    tmp_path.chmod(0o700)
    server = EmbeddedPostgres(tmp_path / folder)

    with server.in_use() as url:
        with server.in_use() as again:
            assert ask(again, "CREATE TABLE kept AS SELECT 7 AS n; SELECT n FROM kept") == 7
        assert ask(url, "SHOW listen_addresses") == ""
        assert ask(url, "SHOW fsync") == "on"
        for path in (tmp_path, tmp_path / folder, tmp_path / folder / "postgres"):
            assert stat.S_IMODE(path.stat().st_mode) == 0o700
    assert not server.is_running()

    # As after a reboot: the recorded process id now belongs to something else.
    (tmp_path / folder / "postgres" / "postmaster.pid").write_text(f"{os.getpid()}\n")
    with server.in_use() as url:
        assert ask(url, "SELECT n FROM kept") == 7


def test_processes_that_start_together_add_the_account_once(tmp_path, monkeypatch):
    added, useradd = tmp_path / "added", tmp_path / "useradd"
    useradd.write_text(f"#!/bin/sh\nsleep 0.2\necho >> {added}\n")
    useradd.chmod(0o700)
    monkeypatch.setattr(shutil, "which", lambda *_, **__: str(useradd))
    monkeypatch.setattr(embedded_account, "_find_account", added.exists)

    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(lambda _: embedded_account._system_account(), range(3)))

    assert added.read_text() == "\n"
