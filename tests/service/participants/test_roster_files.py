"""Rosters as study staff really have them."""

import csv
import io
from datetime import datetime, time
from pathlib import Path

import openpyxl
import pytest

from app.service.participants.roster_columns import RosterOptions
from app.service.participants.roster_file import read_roster
from app.tabular.problems import BadTable
from app.trial.protocol.new import default_protocol
from app.trial.schedule.zones import likely_zone, spell_time_zone
from tests.harness import expect, refusal
from tests.messy import assert_verifies
from tests.service.participants.test_roster import upload

ROSTERS = Path(__file__).parents[2] / "data" / "rosters"
CHICAGO = "America/Chicago"
READ_AS = {
    "consent": [("P1", "2027-01-04", "UTC", "2027-01-01", "2027-01-10")],
    "zone-header": [("P1", "2027-01-04", "America/Los_Angeles")],
    "redcap-labels": [("1", "2027-01-04", CHICAGO)],
    "redcap-long": [("1", "2027-01-04", CHICAGO), ("2", "2027-01-15", CHICAGO)],
    "qualtrics": [("P1", "2027-01-04", "UTC")],
    "sas-date": [("P1", "2027-01-04", "UTC")],
}


def content_of(name):
    return (ROSTERS / f"{name}.csv").read_bytes()


def read(content, **options):
    roster = read_roster(content, default_protocol(), RosterOptions(**options))
    roster.table.raise_problems()
    return [
        tuple(map(str, (e.id, e.start_date, e.timezone, *e.settings.values())))
        for e in roster.entries
    ]


def as_text(rows, encoding="utf-8", **form):
    text = io.StringIO()
    csv.writer(text, **form).writerows(rows)
    return text.getvalue().encode(encoding)


def as_workbook(rows):
    def typed(cell):
        if isinstance(cell, str) and cell[:2] == "20":
            return datetime.fromisoformat(cell)
        return int(cell) if isinstance(cell, str) and cell.isdigit() else cell

    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(list(map(typed, row)))
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize("name", READ_AS)
def test_each_roster_reads_alike_however_it_was_saved(name):
    rows = list(csv.reader(content_of(name).decode("utf-8-sig").splitlines()))
    options = {"start_date_column": "Q2"} if name == "qualtrics" else {}

    for content in (
        content_of(name),
        as_text(rows, "utf-16", delimiter="\t"),
        as_text(rows, "utf-8-sig", delimiter=";", quoting=csv.QUOTE_ALL),
        as_text([["Our roster"], [], [cell.upper() for cell in rows[0]], *rows[1:]]),
        as_workbook(rows),
    ):
        assert read(content, **options) == READ_AS[name]


def test_consent_dates_are_enforced(study):
    expect(upload(study, content_of("consent")), 200)
    study.go_to(15)

    refusal(study.decide(15, who="P1"), 409, "outside_consent")
    later = expect(upload(study, content_of("consent").replace(b"01-10", b"01-20")), 200)
    assert "Already enrolled, with another consent_end_date" in later["notes"][0]


def test_every_field_of_an_enrolment_is_read_and_its_column_named(study):
    rows = [
        [
            "Subject",
            "Day 1",
            "TZ",
            "Consent ends",
            "Exclude",
            "Morning time",
            "notification_times",
            "reason",
            "phq9",
        ],
        [
            "a",
            "04/01/2027",
            "W. Europe Standard Time",
            "28/02/2027",
            "yes",
            time(8, 30),
            "evening=8 pm",
            "a test phone",
            4,
        ],
    ]

    notes = expect(upload(study, as_workbook(rows)), 200)["notes"]

    found = study.get("/participants/a")
    assert (found["start_date"], found["timezone"]) == ("2027-01-04", "Europe/Berlin")
    assert (found["consent_end_date"], found["excluded"]) == ("2027-02-28", True)
    assert found["notification_times"] == {"morning": "08:30", "evening": "20:00"}
    assert study.items("/actions")[-1]["reason"] == "a test phone"
    assert notes[0].startswith(
        "Read: id from 'Subject', start_date from 'Day 1', timezone from 'TZ'"
    )
    assert notes[1] == "Ignored: 'phq9'."
    assert_verifies(study)


@pytest.mark.parametrize("kept", [(0, 1, 2, 3), (0, 3), (0, 1, 3)])
def test_a_surveys_own_start_date_is_never_day_1(kept):
    lines = content_of("qualtrics").splitlines()

    with pytest.raises(BadTable, match=r"when the survey was opened; .* start_date_column"):
        read(b"\n".join(lines[at] for at in kept))


def test_a_surveys_labels_alone_say_which_is_day_1(study):
    expect(upload(study, b"\n".join(content_of("qualtrics").splitlines()[1::2])), 200)

    assert study.get("/participants/P1")["start_date"] == "2027-01-04"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            content_of("redcap-long").replace(b"1,week_4_arm_1,,", b"1,x,2027-01-05,"),
            "row 3, column record_id: it is also in row 2, with another start_date",
        ),
        (
            content_of("redcap-long").replace(b"2027-01-15", b""),
            "row 4, column start_date: must not be empty",
        ),
        (content_of("consent").replace(b"2027-01-10", b"2026-01-10"), "must not be before"),
        (
            content_of("typed-zones"),
            r"row 4, .*'Pacific' .* America/Los_Angeles\?; row 5, .*'UTC-5' .* America/New_York",
        ),
        (b"record_id,study_id,start\n1,2,2027-01-04", "could each be the id; .* id_column"),
        (b"id,start,excluded\n1,2027-01-04,2", "must be yes or no"),
    ],
)
def test_what_is_wrong_is_named(content, cause):
    with pytest.raises(BadTable, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (content_of("near-duplicates"), "differs from"),
        (content_of("last-years-date"), "P1: The start date, 2026-01-04, is before"),
        (b"id,start,tz\na,2027-01-04,est", "a: The time zone EST has no summer time"),
        (b"id,start,tz\na,2027-01-04,Etc/GMT-5", "5 hours ahead of UTC"),
        (b"id,start\na,2027-01-04\na,2027-01-04", "1 rows repeat"),
    ],
)
def test_a_likely_mistake_is_noted_first(study, content, note):
    notes = expect(upload(study, content, dry_run=True), 200)["notes"]

    assert note in " ".join(notes).partition("Read: ")[0]


@pytest.mark.parametrize("typed", ["04JAN2027", "4jan27", "04JAN2027:08:30:00", "04JAN27:00:00:00"])
def test_sas_and_stata_dates(typed):
    assert read(f"id,start\na,{typed}".encode()) == [("a", "2027-01-04", "UTC")]


def test_headings_typed_on_an_east_asian_keyboard():
    roster = "ＩＤ,start,Time zone（IANA）\na,2027-01-04,Asia/Tokyo"

    assert read(roster.encode()) == [("a", "2027-01-04", "Asia/Tokyo")]


@pytest.mark.parametrize(
    ("typed", "zone"),
    [
        ("PDT", "America/Los_Angeles"),
        ("Eastern Time (US & Canada)", "America/New_York"),
        ("(UTC-06:00) Central Time (US & Canada)", "America/Chicago"),
        ("GMT+05:30", "Asia/Kolkata"),
        ("UTC-10", "Pacific/Honolulu"),
        ("oslo", "Europe/Oslo"),
        ("America/Los_Angelos", "America/Los_Angeles"),
        ("Mars", None),
    ],
)
def test_a_zone_that_is_unclear_is_suggested_and_never_assumed(typed, zone):
    assert (spell_time_zone(typed), likely_zone(typed)) == (typed, zone)
