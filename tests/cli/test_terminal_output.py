"""A person at a terminal gets a sentence where a program gets JSON."""

import json
from contextlib import redirect_stdout
from io import StringIO

import pytest

from app.cli.commands import commands
from tests.commands import rebandit


class Terminal(StringIO):
    def isatty(self):
        return True


@pytest.fixture
def on_a_terminal(service, monkeypatch):
    monkeypatch.setenv("REBANDIT_DATABASE_URL", service.runtime.database_url)

    def printed(*arguments):
        with redirect_stdout(Terminal()) as terminal:
            commands(arguments, standalone_mode=False)
        return terminal.getvalue()

    return printed


def test_creating_and_amending_say_what_was_done(on_a_terminal):
    create = "study", "create", "--clock=simulated"
    amend = "study", "amend", "for-a-person", "--reason", "longer", "--set"

    assert "Created for-a-person, a rehearsal" in on_a_terminal(*create, "for-a-person")
    assert "version 2:\n  days: 30 to 44" in on_a_terminal(*amend, "days=44")
    assert "stays at version 2" in on_a_terminal(*amend, "days=44")
    assert json.loads(on_a_terminal(*amend, "days=45", "--json"))["protocol_version"] == 3
    assert json.loads(on_a_terminal(*create, "for-a-program", "--json"))["id"] == "for-a-program"
    assert json.loads(rebandit(*amend, "days=46").stdout)["protocol_version"] == 4
