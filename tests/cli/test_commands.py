import json
import socket
from functools import partial

import psycopg2
import pytest

from app.cli.shared.protocol_file import read_protocol
from app.cli.shared.terminal import CommandError
from tests.harness import bearer, expect, refusal
from tests.processes import error_line, output, run

PROTOCOL = '# Zoë\ndays = 10\ntimezone = "Europe/Oslo"\nupdate_time = 03:30:00\n'
PROTOCOL += '[advantage]\n"engaged:evening" = { mean = 0.1, sd = 0.2 }\n'


def test_studies(database, tmp_path):
    rebandit = partial(run, "rebandit", database_url=database)
    (tmp_path / "protocol.toml").write_text(PROTOCOL, encoding="utf-8")
    options = ["--protocol", tmp_path / "protocol.toml", "--starts-at", "2027-01-04", "--seed", "s"]

    created = json.loads(output(rebandit("study", "create", "[red]pilot", *options)))
    shown = json.loads(output(rebandit("study", "show", "[red]pilot", "--with-seed")))

    assert created["starts_at"] == "2027-01-03T23:00:00Z"
    assert created["protocol"]["update_time"] == "03:30"
    assert "seed" not in created
    assert (shown["seed"], shown["protocol"]) == ("s", created["protocol"])
    assert "[red]pilot" in output(rebandit("study", "list"))
    assert "already a study" in error_line(rebandit("study", "create", "[red]pilot"))


def test_keys(start_service, database):
    http = start_service().http
    rebandit = partial(run, "rebandit", database_url=database)

    key = output(rebandit("keys", "create", "--name", "monitor", "--role", "auditor")).strip()
    expect(http.get("/v1/studies", headers=bearer(key)), 200)
    listed = output(rebandit("keys", "list"))
    (key_id,) = [line.split()[0] for line in listed.splitlines() if "monitor" in line]
    output(rebandit("keys", "revoke", key_id))

    assert key not in listed
    refusal(http.get("/v1/studies", headers=bearer(key)), 401, "unauthenticated")


def test_db_upgrade_and_a_url_that_libpq_takes(empty_database):
    url = empty_database + ("&" if "?" in empty_database else "?") + "application_name=a%20b"
    output(run("rebandit", "db", "upgrade", database_url=url))

    connection = psycopg2.connect(output(run("rebandit", "db", "url", database_url=url)).strip())
    with connection.cursor() as cursor:
        cursor.execute("SELECT current_setting('application_name'), count(*) FROM decisions")
        assert cursor.fetchone() == ("a b", 0)
    connection.close()


@pytest.mark.parametrize(
    ("arguments", "settings", "cause"),
    [
        (["study", "list"], {}, "there is no database in"),
        (["study", "create", "a/b"], {}, "id: must not contain '/'"),
        (["study", "create", "a", "--protocol", "none.toml"], {}, "none.toml: No such file"),
        (["keys", "create", "--name", "n", "--role", "boss"], {}, "--role"),
        (["serve"], {"admin_key": "short"}, "REBANDIT_ADMIN_KEY: must have 24"),
        (["db", "upgrade"], {"database_url": "mysql://h/d"}, "must look like postgresql://"),
    ],
)
def test_a_mistake_is_one_line_and_creates_nothing(tmp_path, arguments, settings, cause):
    assert cause in error_line(run("rebandit", *arguments, data_dir=tmp_path, **settings))
    assert list(tmp_path.iterdir()) == []


def test_an_unreachable_database_is_one_line_without_the_password():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"postgresql://user:hunter2@127.0.0.1:{closed.getsockname()[1]}/trial"
        line = error_line(run("rebandit", "serve", "--port", 0, database_url=url))

    assert "refused" in line
    assert "hunter2" not in line


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_protocol_file_reads_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "p.toml").write_bytes(PROTOCOL.replace("\n", newline).encode(encoding))

    protocol = read_protocol(tmp_path / "p.toml")

    assert (protocol.days, protocol.advantage["engaged:evening"].sd) == (10, 0.2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"days = 3\naction_cost = 0,1", "line 2"),
        (b"timezone = 'Zo\xeb'", "not UTF-8"),
        (b"", "empty"),
        (b"dayz = 3", "dayz: unknown key"),
        (b"action_cost = nan", "action_cost"),
        (b"days = " + b"[" * 9_000, "not valid TOML"),
    ],
    ids=range(6),
)
def test_a_bad_protocol_file_names_the_place(tmp_path, content, cause):
    (tmp_path / "p.toml").write_bytes(content)

    with pytest.raises(CommandError, match=cause):
        read_protocol(tmp_path / "p.toml")
