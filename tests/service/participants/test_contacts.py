"""Contact details at enrolment, by amendment and in a roster."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pandas as pd
import pytest

from tests.commands import rebandit
from tests.harness import expect, refusal
from tests.messy import assert_verifies
from tests.sensing import SENSING

TEXTING = SENSING | {
    "state": {"steps": {"min": 0, "max": 1, "default": 0}},
    "dispatch": {"times": {"morning": "09:00", "evening": "19:00"}},
    "texts": {"walk": {"text": "Time for a walk, {name}?"}},
}
PHONE, OTHER = "+12025550143", "+12025550144"
NOBODY = {"phone": None, "name": None}


@pytest.fixture
def study(service):
    return service.study(**TEXTING)


def contact_of(study, who="p1"):
    return study.get(f"/participants/{who}/contact")


def give(study, who="p1", **contact):
    return study.staff("amend", who, contact=contact)


def enrolling(study, who, **more):
    return study.post("/participants", {"id": who, "start_date": "2027-01-04", **more})


def upload(study, content, **options):
    path = f"{study.path}/participants/import"
    return study.service.http.post(path, content=content, params=options)


def test_details_are_given_changed_one_by_one_and_cleared(study):
    study.enrol("p2", contact={"phone": "+1 (202) 555-0143", "name": " First  name "})
    assert contact_of(study, "p2") == {"phone": PHONE, "name": "First name"}

    for _ in range(2):
        expect(give(study, "p2", phone=OTHER), 200)
    assert contact_of(study, "p2") == {"phone": OTHER, "name": "First name"}
    expect(give(study, "p2", name=None), 200)
    assert contact_of(study, "p2") == {"phone": OTHER, "name": None}
    expect(study.staff("amend", "p2", contact=None, timezone="Europe/Oslo"), 200)

    assert contact_of(study, "p2") == NOBODY
    logged = (
        "SELECT details FROM staff_actions WHERE study_id = :study AND action = 'amend_contact'"
    )
    fields = [details["fields"] for (details,) in study.sql(logged + " ORDER BY number")]
    assert fields == [["phone"], ["name"], ["phone"]]
    assert_verifies(study)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"contact": {"phone": "202 555 0143"}}, "contact.phone: must begin with +"),
        ({"contact": {"phone": "+1 555 0143"}}, "contact.phone: must have"),
        ({"contact": {"phone": 12025550143}}, "contact.phone"),
        ({"contact": {"name": "a\ab"}}, "contact.name"),
        ({"contact": {"name": "n" * 101}}, "contact.name"),
        ({"contact": {"phone": PHONE}, "reason": "rang 202-555-0143"}, "reason: must not hold"),
        ({"contact": {"phone": PHONE}, "id": "2025550143"}, "id: must not be"),
    ],
)
def test_bad_details_are_refused_without_being_repeated(study, more, cause):
    detail = refusal(enrolling(study, "p2", **more), 422, "invalid_input")

    assert cause in detail
    assert "0143" not in detail
    assert study.count("participants") == 1


def test_a_token_cannot_send_its_texts_elsewhere(study):
    sent = study.post("/participants/p1/amend", {"contact": {"phone": PHONE}}, study.token)

    refusal(sent, 403, "forbidden")


def test_two_people_of_a_study_cannot_share_a_number_even_in_a_race(study, service):
    def enrol(number):
        return enrolling(study, f"r{number}", contact={"phone": PHONE}).status_code

    with ThreadPoolExecutor(4) as threads:
        assert sorted(threads.map(enrol, range(4))) == [201, 409, 409, 409]

    assert "'r" in refusal(give(study, phone=PHONE), 409, "phone_in_use")
    assert study.count("participants") == 2
    expect(give(service.study(**TEXTING), phone=PHONE), 200)


def test_a_repeated_enrolment_is_told_that_it_is_one(study):
    study.enrol("p2", contact={"phone": PHONE})

    refusal(enrolling(study, "p2", contact={"phone": PHONE}), 409, "participant_exists")


@pytest.mark.parametrize("way", ["enrolment", "amendment", "roster"])
def test_a_withdrawn_participants_number_passes_on_with_a_warning_and_for_good(study, way):
    expect(give(study, phone=PHONE, name="First"), 200)
    expect(study.staff("withdraw"), 200)

    if way == "roster":
        answer = expect(upload(study, f"id,start_date,phone\np2,2027-01-04,{PHONE}"), 200)
    elif way == "amendment":
        study.enrol("p2")
        answer = expect(give(study, "p2", phone=PHONE), 200)
    else:
        answer = study.enrol("p2", contact={"phone": PHONE})
    expect(study.staff("reinstate"), 200)

    assert "'p1', who withdrew" in answer["notes"][0]
    assert contact_of(study) == {"phone": None, "name": "First"}
    assert contact_of(study, "p2")["phone"] == PHONE
    assert_verifies(study)


def test_a_number_that_opted_out_does_not_pass_on_until_an_erasure(study):
    expect(give(study, phone=PHONE), 200)
    for action in ("opt-out", "withdraw"):
        expect(study.staff(action), 200)

    refused = enrolling(study, "p2", contact={"phone": PHONE})
    expect(study.staff("erase", confirm="p1"), 200)

    assert "opted out" in refusal(refused, 409, "phone_in_use")
    assert study.enrol("p2", contact={"phone": PHONE})["notes"] == []
    refusal(give(study, phone=OTHER), 409, "erased")


def test_a_closed_study_can_delete_details_but_takes_no_new_ones(study):
    expect(give(study, phone=PHONE), 200)
    expect(study.change("close"), 200)

    refusal(give(study, phone=OTHER), 409, "study_closed")
    expect(study.staff("amend", contact=None), 200)

    assert study.count("contacts") == 0


def test_a_roster_needs_a_country_for_numbers_without_a_plus(study):
    roster = (
        "Record ID;Start date;Name;First Name;Mobile number;Phone country\n"
        "a;2027-01-04;Whole name;Na;(202) 555-0143;\n"
        "b;2027-01-04;;NA;491570156;au\n"
        "c;2027-01-04;;;;\n"
    )
    assert "row 2, column Mobile number" in refusal(upload(study, roster), 422, "invalid_table")

    imported = expect(upload(study, roster, phone_country="us"), 200)

    assert [contact_of(study, who) for who in "abc"] == [
        {"phone": PHONE, "name": "Na"},
        {"phone": "+61491570156", "name": None},
        NOBODY,
    ]
    assert imported["notes"][0] == "c: There is no phone number, so no SMS can reach them."
    changed = roster.replace("0143", "0144")
    again = expect(upload(study, changed, phone_country="US"), 200)
    assert "a: Already enrolled, with another phone." in again["notes"][0]
    assert contact_of(study, "a")["phone"] == PHONE


def test_a_workbook_keeps_the_digits_that_it_does_not_show(study):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["id", "start_date", "cell phone"])
    book.active.append(["a", "2027-01-04", 12025550143])
    book.save(content)

    expect(upload(study, content.getvalue(), phone_country="US"), 200)

    assert contact_of(study, "a")["phone"] == PHONE


def test_numbers_that_stata_stored_as_floats_are_refused_and_doubles_are_read(study):
    def saved_as(kind):
        roster = pd.DataFrame({"id": ["a"], "start_date": ["2027-01-04"], "phone": [2025550143]})
        roster.astype({"phone": kind}).to_stata(content := io.BytesIO(), write_index=False)
        return upload(study, content.getvalue(), phone_country="US")

    assert "stored as a float" in refusal(saved_as("float32"), 422, "invalid_table")
    expect(saved_as("float64"), 200)

    assert contact_of(study, "a")["phone"] == PHONE


def test_every_row_with_a_shared_or_spoilt_number_is_left_out(study):
    expect(give(study, phone=OTHER), 200)
    phones = [PHONE, "202-555-0143", OTHER, "1.20256E+10", "+12025550145"]
    rows = [f"r{row},2027-01-04,{phone}" for row, phone in enumerate(phones, start=2)]

    sent = upload(
        study, "\n".join(["id,start_date,phone", *rows]), phone_country="US", leave_out=True
    )

    imported = expect(sent, 200)
    assert [problem["row"] for problem in imported["left_out"]] == [2, 3, 4, 5]
    assert [token["id"] for token in imported["tokens"]] == ["r6"]
    assert "555" not in json.dumps([imported["left_out"], imported["notes"]])


@pytest.mark.parametrize("headings", ["phone,mobile", "notes,Teléfono"])
def test_a_column_of_numbers_that_would_not_be_read_is_asked_about(study, headings):
    first = PHONE if headings.startswith("phone") else ""
    roster = f"id,start_date,{headings}\na,2027-01-04,{first},{OTHER}"

    assert "looks like phone numbers" in refusal(upload(study, roster), 422, "invalid_table")

    expect(upload(study, roster, phone_column=headings.partition(",")[2]), 200)
    assert contact_of(study, "a")["phone"] == OTHER


def test_a_study_that_sends_no_texts_stores_no_identifier_from_a_roster(service):
    study = service.study()

    expect(upload(study, "id,start_date,phone,name\na,2027-01-04,555,First"), 200)

    assert study.count("contacts") == 0


def test_the_commands_import_amend_show_and_opt_out(study, tmp_path):
    def participants(command, *arguments):
        url = study.service.runtime.database_url
        return rebandit("participants", command, study.id, *arguments, database_url=url).stdout

    roster = tmp_path / "roster.csv"
    roster.write_text("id,start_date,phone,name\na,2027-01-04,2025550143,First")
    participants("import", roster, "--phone-country", "US", "--tokens", tmp_path / "tokens.csv")
    participants("amend", "a", "--name", "none", "--reason", "a test")

    assert json.loads(participants("contact", "a")) == {"phone": PHONE, "name": None}
    assert json.loads(participants("opt-out", "a", "--reason", "a test"))["opted_out"]
    assert not json.loads(participants("opt-in", "a", "--reason", "a test"))["opted_out"]
