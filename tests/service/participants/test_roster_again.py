"""A roster that is imported again: what has changed in it, and new tokens for its people."""

import base64
import csv

import pytest

from tests.commands import rebandit
from tests.designs import WITH_ARMS, page
from tests.harness import bearer, expect, refusal
from tests.messy import assert_verifies
from tests.sensing import SENSING

ROSTER = "id,start_date\np1,2027-01-04\np2,2027-01-04\n"


def upload(study, roster=ROSTER, **options):
    path = f"{study.path}/participants/import"
    return study.service.http.post(path, content=roster, params=options)


def works(study, who, token):
    path = f"{study.path}/participants/{who}/status"
    return study.service.http.get(path, headers=bearer(token)).status_code == 200


def tokens_in(text):
    return {row["id"]: row["token"] for row in csv.DictReader(text.splitlines())}


@pytest.mark.parametrize(
    ("cells", "differing"),
    [("north,40", None), (",", None), ("south,40", "site"), ("south,41", "site and age")],
)
def test_a_changed_attribute_is_pointed_out(service, cells, differing):
    age = {"age": {"from": "attribute", "min": 0, "max": 99, "default": 30}}
    study = service.study(**WITH_ARMS | {"state": WITH_ARMS["state"] | age}, attributes={"age": 40})

    notes = expect(upload(study, f"id,start_date,site,age\np1,2027-01-04,{cells}\n"), 200)["notes"]

    said = [note.partition(".")[0] for note in notes if "Already enrolled" in note]
    assert said == ([f"p1: Already enrolled, with another {differing}"] if differing else [])


def test_the_api_replaces_the_tokens_of_those_on_the_roster(service):
    study = service.study(**SENSING)
    absent = study.enrol("absent")["token"]
    study.enrol("erased")
    expect(study.staff("erase", "erased", confirm="erased"), 200)
    roster = ROSTER + "erased,2027-01-04\n"

    preview = expect(upload(study, roster, new_tokens=True, dry_run=True), 200)
    assert (preview["new"], preview["replaced_tokens"], preview["tokens"]) == (1, 1, [])
    assert "reason" in refusal(upload(study, roster, new_tokens=True), 422, "invalid_input")
    assert works(study, "p1", study.token)

    done = expect(upload(study, roster, new_tokens=True, reason="the file was lost"), 200)

    assert (done["enrolled"], done["replaced_tokens"]) == (1, 1)
    assert [one["id"] for one in done["tokens"] if works(study, one["id"], one["token"])] == [
        "p2",
        "p1",
    ]
    assert not works(study, "p1", study.token)
    assert works(study, "absent", absent)
    assert "the file was lost" in page(study, "/participants/p1")
    assert "the file was lost" not in page(study, "/participants/absent")
    assert "Gave new tokens: a whole roster" in page(study, "/audit")
    assert_verifies(study)


def test_the_console_says_how_many_tokens_it_will_replace(study):
    expect(upload(study), 200)
    form = {"checked": base64.urlsafe_b64encode(ROSTER.encode()).decode()}

    assert "Give them new tokens" in page(study, "/roster", **form, again="true")
    preview = page(study, "/roster", **form, again="true", new_tokens="true")
    assert "2 tokens will be replaced" in preview
    assert works(study, "p1", study.token)

    tokens = tokens_in(page(study, "/roster", **form, new_tokens="true", reason="a leak"))

    assert [who for who, token in tokens.items() if works(study, who, token)] == ["p1", "p2"]
    assert not works(study, "p1", study.token)


def test_the_command_replaces_no_token_that_it_cannot_save(study, tmp_path):
    roster, out = tmp_path / "roster.csv", tmp_path / "tokens.csv"
    roster.write_text(ROSTER)

    def run(*more):
        words = ["participants", "import", study.id, roster, "--new-tokens", "--reason", "lost"]
        return rebandit(*words, *more, database_url=study.service.runtime.database_url).stdout

    assert "would be replaced: 1." in run("--dry-run")
    with pytest.raises(Exception, match="exists"):
        run("--tokens", roster)
    assert works(study, "p1", study.token)

    assert "are replaced: 1." in run("--tokens", out)
    assert works(study, "p1", tokens_in(out.read_text())["p1"])
    assert not works(study, "p1", study.token)
