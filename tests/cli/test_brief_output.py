"""With `--brief`, a person gets a sentence where a program gets JSON."""

import json

from tests.commands import rebandit


def test_creating_and_amending_say_what_was_done(service):
    def printed(*arguments):
        return rebandit("study", *arguments, database_url=service.runtime.database_url).stdout

    create = "create", "--clock=simulated"
    amend = "amend", "for-a-person", "--reason", "longer", "--set"

    assert "Created for-a-person, a rehearsal" in printed(*create, "for-a-person", "--brief")
    assert "version 2:\n  days: 30 to 44" in printed(*amend, "days=44", "--brief")
    assert "stays at version 2" in printed(*amend, "days=44", "--brief")
    assert json.loads(printed(*amend, "days=45"))["protocol_version"] == 3
    assert json.loads(printed(*create, "for-a-program"))["id"] == "for-a-program"
