"""Contact details and opt-outs on the console's pages."""

import pytest

from tests.console.html_forms import form_in, forms_in
from tests.console.test_pages import words_of
from tests.harness import ADMIN_KEY, expect
from tests.service.participants.test_contacts import OTHER, PHONE, TEXTING, contact_of, give
from tests.visitor import Visitor


@pytest.fixture
def study(service):
    return service.study(**TEXTING)


@pytest.fixture
def coordinator(service, study):
    return Visitor(service.url, service.key("coordinator", study.id))


def test_a_number_is_refused_at_its_field_and_then_enrolled(study, coordinator):
    expect(give(study, phone=OTHER), 200)
    form = form_in(coordinator.get(f"/studies/{study.id}/enrol"), "enrol")
    typed = {"id": "p2", "start_date": "2027-01-04", "contact:name": "<b>First</b>"}

    for wrong in ("202 555 0143", OTHER):
        refused = form.send(coordinator, **typed, **{"contact:phone": wrong})
        assert form_in(refused, "enrol").invalid == {"contact:phone"}
    form.send(coordinator, **typed, **{"contact:phone": "+1 202 555 0143"})

    page = coordinator.get(f"/studies/{study.id}/participants/p2").text
    assert PHONE in page
    assert "&lt;b&gt;First" in page


def test_an_amendment_is_reviewed_and_leaves_a_colleagues_change(study, coordinator):
    expect(give(study, phone=PHONE, name="First"), 200)
    form = form_in(coordinator.get(f"/studies/{study.id}/participants/p1/amend"))
    expect(give(study, name="Second"), 200)

    review = form.send(coordinator, reason="a new phone", **{"contact:phone": OTHER})
    form_in(review).send(coordinator, confirmed="true")

    assert f"from {PHONE} to {OTHER}" in words_of(review)
    assert contact_of(study) == {"phone": OTHER, "name": "Second"}


def test_a_roster_is_read_again_with_its_country_and_shows_the_numbers(study, coordinator):
    upload = form_in(coordinator.get(f"/studies/{study.id}/enrol"), "roster")

    refused = upload.send(coordinator, file=b"id,start_date,mobile\nr1,2027-01-04,2025550143")
    again = next(form for form in forms_in(refused.text) if "phone_column" in form.fields)
    review = again.send(coordinator, phone_country="US")
    forms_in(review.text)[-1].send(coordinator)

    assert PHONE in review.text
    assert contact_of(study, "r1")["phone"] == PHONE


def test_a_form_with_a_number_is_not_kept_once_it_has_come_back(service, study):
    admin = Visitor(service.url, ADMIN_KEY)
    form = form_in(admin.get(f"/studies/{study.id}/enrol"), "enrol")
    admin.post("/sign-out")
    form_in(form.send(admin, **{"contact:phone": PHONE})).send(admin, key=ADMIN_KEY)

    assert PHONE in admin.get("/unsent").text
    assert admin.get("/unsent").status_code == 404


def test_opt_outs_are_counted_apart_from_pauses(service):
    study = service.study(arms={"a": {}, "b": {}})
    study.enrol("p2")
    expect(study.staff("opt-out"), 200)
    expect(study.staff("pause", "p2"), 200)
    admin = Visitor(service.url, ADMIN_KEY)

    overview = words_of(admin.get(f"/studies/{study.id}"))
    listed = admin.get(f"/studies/{study.id}/participants?status=opted+out").text
    board = words_of(service.http.get(f"{study.path}/report.html"))

    assert "1 paused, 1 opted out" in overview
    assert "Opted out" in overview.partition("People by arm")[2]
    assert (">p1<" in listed, ">p2<" in listed) == (True, False)
    assert "Paused 1 50% Opted out 1 50%" in board
