"""The page that imports outcomes."""

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown

from tests.console.html_forms import form_in, forms_in
from tests.console.test_browser import MARKUP, page  # noqa: F401
from tests.console.test_pages import words_of
from tests.harness import ADMIN_KEY
from tests.visitor import Visitor
from tests.wearables import DAY, lines, rewards, walked

HEADER = "id,time,value\n"


@pytest.fixture
def study(service):
    return walked(service)


def test_staff_say_how_to_read_a_file_check_its_sums_and_store_them(study, page):  # noqa: F811
    content = "id,time,paces\n" + lines(DAY).replace("+00:00", "") + lines({1: 1}, MARKUP)
    page.goto(f"{study.service.url}/console/studies/{study.id}/manage")
    page.locator("[name=key]").fill(study.service.key("staff"))
    page.get_by_role("button", name="Sign in").click()
    page.get_by_role("link", name="Import outcomes").click()
    file = {"name": "steps.csv", "mimeType": "text/csv", "buffer": content.encode()}
    page.locator("[name=file]").set_input_files(file)
    page.get_by_label("Minutes after").fill("60")
    check = page.get_by_role("button", name="Check the file").click

    check()
    page.get_by_label("Heading of the values").select_option("paces")
    check()
    shown(page.get_by_text("has no offset")).to_be_visible()
    page.get_by_label("Times without an offset").select_option("utc")
    check()
    shown(page.get_by_text(f"'{MARKUP}' is not enrolled")).to_be_visible()
    page.get_by_label("Leave out the people").check()
    check()
    shown(page.get_by_role("status")).to_contain_text("Would store 2 new")
    assert (rewards(study), Axe().run(page).violations_count) == ({}, 0)
    page.get_by_role("button", name="Store 2").click()

    shown(page.get_by_role("heading", name="Outcomes imported")).to_be_visible()
    assert rewards(study) == {1: 30, 2: 7}


def test_a_large_file_is_chosen_again_and_must_be_the_one_that_was_checked(study, monkeypatch):
    monkeypatch.setattr("app.console.pages.imports._MAX_CARRIED_BYTES", 10)
    admin = Visitor(study.service.url, ADMIN_KEY)
    checked, other = ((HEADER + lines(values)).encode() for values in (DAY, DAY | {1: 1}))
    upload = form_in(admin.get(f"/studies/{study.id}/import"))
    confirm = forms_in(upload.send(admin, checked, minutes="60").text)[-1]

    assert "File is required" in words_of(confirm.send(admin))
    assert "not the file that you had checked" in words_of(confirm.send(admin, other))
    assert rewards(study) == {}
    confirm.send(admin, checked)
    assert rewards(study) == {1: 30, 2: 7}


def test_a_refused_form_comes_back_with_the_problem_at_its_field(study):
    admin = Visitor(study.service.url, ADMIN_KEY)
    upload = form_in(admin.get(f"/studies/{study.id}/import"))

    again = form_in(upload.send(admin, HEADER.encode(), minutes="0", times="utc"))

    assert (again.invalid, again.fields["times"]) == ({"minutes"}, "utc")
