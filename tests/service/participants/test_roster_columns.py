"""Headings are matched by meaning, and nothing that matters is passed over in silence."""

import io
import re
from datetime import date
from html import unescape
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from app.cli.shared.terminal import CommandError
from app.service.participants.roster_columns import RosterOptions
from app.service.participants.roster_file import read_roster
from app.tabular.problems import UnusedColumns
from app.trial.protocol.new import check_protocol
from tests.commands import rebandit
from tests.harness import ADMIN_KEY, expect, refusal
from tests.messy import assert_verifies
from tests.visitor import Visitor

FILES = Path(__file__).parents[2] / "data" / "files"
SITE = {"state": {"site": {"from": "attribute", "values": ["North", "2"], "default": "2"}}}


def read(content, protocol=None, **options):
    content = content.encode() if isinstance(content, str) else content
    roster = read_roster(content, check_protocol(protocol or {}), RosterOptions(**options))
    roster.table.raise_problems()
    return roster


def upload(study, content, **query):
    return study.service.http.post(
        f"{study.path}/participants/import", content=content, params=query
    )


@pytest.mark.parametrize(
    "headings",
    [
        "Study ID,Start date,Time zone of participant (home),Consent valid until",
        "Patient number,Date of first day,Participant's time zone,Informed consent expiry date",
        "subjectNo,studyStartDt,localTimeZone,icf_end_date",
        "PARTICIPANT IDENTIFIER,Planned start,What is your time zone?,End of consent",
    ],
)
def test_headings_are_matched_by_what_they_mean(headings):
    (entry,) = read(f"{headings}\nA1,2031-03-10,Europe/Lisbon,2031-06-01").entries

    assert (entry.id, entry.start_date, entry.timezone) == (
        "A1",
        date(2031, 3, 10),
        "Europe/Lisbon",
    )
    assert entry.settings == {"consent_end_date": date(2031, 6, 1)}


@pytest.mark.parametrize(
    ("heading", "cell", "option"),
    [
        ("Coordinator's time zone", "Eastern", "timezone_column"),
        ("Fuso horário", "Europe/Lisbon", "timezone_column"),
        ("Date of consent", "2031-03-01", "consent_start_date_column"),
        ("Participant code", "X9", "id_column"),
    ],
)
def test_a_column_that_looks_needed_stops_the_import_until_it_is_settled(heading, cell, option):
    content = f"id,start_date,{heading}\nA1,2031-03-10,{cell}"

    with pytest.raises(UnusedColumns, match=f"{heading}.*{option}.*ignore_column"):
        read(content)
    assert read(content, ignore_column=[heading]).entries[0].id == "A1"
    assert len(read(content, **{option: "id" if option == "id_column" else "(none)"}).entries) == 1


def test_other_columns_do_not_stop_it():
    headings = "id,record_id,start_date,site_id,Consent given,Heart rate zone,Birth date"

    assert read(f"{headings}\nA1,A1,2031-03-10,4,yes,2,1990-01-01").entries[0].id == "A1"


@pytest.mark.parametrize(
    ("written", "ids", "note"),
    [
        (["101.00", "102.00"], ["101", "102"], "read as 101"),
        (["007.0", "12"], ["007", "12"], "read as 007"),
        (["1.0", "1.1"], ["1.0", "1.1"], None),
        (["1.000", "2.000"], ["1.000", "2.000"], "decimals or thousands"),
    ],
)
def test_ids_lose_their_decimals_only_where_that_is_clear(written, ids, note):
    roster = read("id,start_date\n" + "".join(f"{who},2031-03-10\n" for who in written))

    assert [entry.id for entry in roster.entries] == ids
    assert [note in doubt for doubt in roster.doubts] == [True] * bool(note)


def test_someone_who_is_enrolled_with_decimals_is_not_enrolled_again(study):
    study.enrol("101.00", start_date="2031-03-10")

    done = expect(upload(study, (FILES / "roster-decimal-ids.csv").read_bytes()), 200)

    assert (done["already_enrolled"], [one["id"] for one in done["tokens"]]) == (1, ["102"])


def test_categories_redcaps_rows_and_labelled_codes_are_read(tmp_path):
    redcap = (
        "record_id,redcap_repeat_instance,start_date,site,excluded\n"
        "A1,,2031-03-10,north,Checked\n,1,,,\nA2,,2031-03-10,2.0,Unchecked\nA3,,2031-03-10,-9,"
    )
    frame = pd.DataFrame({"id": [101.0], "start_date": [date(2031, 3, 10)], "site": [1]})
    pyreadstat.write_sav(frame, tmp_path / "r.sav", variable_value_labels={"site": {1: "North"}})

    entries = read(redcap, SITE, missing=["-9"]).entries
    (labelled,) = read((tmp_path / "r.sav").read_bytes(), SITE).entries

    assert [(one.attributes, one.settings) for one in entries] == [
        ({"site": "North"}, {"excluded": True}), ({"site": "2"}, {"excluded": False}), ({}, {}),
    ]  # fmt: skip
    assert (labelled.id, labelled.start_date) == ("101", date(2031, 3, 10))
    assert labelled.attributes == {"site": "North"}


def test_a_screen_failure_is_left_out_only_when_asked(study):
    content = (FILES / "roster-screen-failure.csv").read_bytes()

    detail = refusal(upload(study, content), 422, "invalid_table")
    assert study.count("participants") == 1
    done = expect(upload(study, content, leave_out=True), 200)

    assert "to import the rest (2)" in detail
    assert [one["id"] for one in done["tokens"]] == ["A1", "A3"]
    assert done["left_out"] == [
        {"id": "A2", "row": 3, "column": "start_date", "cause": "must not be empty"}
    ]
    assert_verifies(study)


def test_the_command_offers_both_ways_on(study, tmp_path):
    path = tmp_path / "roster.csv"
    path.write_text("id,start_date,Consent date\nA1,2027-01-05,2027-01-02\nA2,,2027-01-02\n")

    def run(*options):
        given = "participants", "import", study.id, path, "--tokens", tmp_path / "tokens.csv"
        return rebandit(*given, *options, database_url=study.service.runtime.database_url).stdout

    with pytest.raises(CommandError, match="--consent-start-date-column, or with --ignore-column"):
        run()
    with pytest.raises(CommandError, match="use --leave-out"):
        run("--ignore-column", "Consent date")
    said = run("--consent-start-date-column", "Consent date", "--leave-out")

    assert "Left out: A2, row 3, column start_date: must not be empty." in said
    assert study.get("/participants/A1")["consent_start_date"] == "2027-01-02"


def test_the_console_offers_both_ways_on(study):
    staff, path = Visitor(study.service.url, ADMIN_KEY), f"/studies/{study.id}/roster"
    content = b"id,start_date,Site time zone\nA1,2027-01-05,Europe/Oslo\nA2,,Europe/Oslo\n"
    page = staff.http.post(
        path, data={"csrf": staff.csrf}, files={"file": ("r", io.BytesIO(content))}
    )

    for button in ("Ignore them", "Leave these out", "Enrol 1 and"):
        (form,) = (form for form in page.text.split("<form") if f">{button}" in form)
        hidden = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', form)
        assert ("Left out" in page.text) == (button == "Enrol 1 and")
        page = staff.post(path, **{name: unescape(value) for name, value in hidden})

    assert page.text.startswith("id,token\nA1,")
