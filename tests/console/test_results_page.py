"""Results and the closed report in a browser, on a phone's screen and on a wide one."""

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown

from tests.console.test_browser import page  # noqa: F401
from tests.harness import ADMIN_KEY
from tests.side_by_side import played


@pytest.mark.slow
def test_the_comparisons_fit_any_screen_and_are_accessible(service, page):  # noqa: F811
    study = played(service)
    page.goto(f"{service.url}/console")
    page.get_by_label("Your key").fill(ADMIN_KEY)
    page.keyboard.press("Enter")
    shown(page.get_by_role("button", name="Sign out")).to_be_visible()

    def inspect():
        for width in (375, 1200):
            page.set_viewport_size({"width": width, "height": 800})
            found = Axe().run(page, options={"reporter": "no-passes"})
            assert found.violations_count == 0, found.generate_report()
            assert page.evaluate("document.documentElement.scrollWidth") == width
            assert page.locator(".forest svg").first.bounding_box()["width"] > 150
            for table in page.locator(".scroll:has(.by-option)").all():
                assert table.evaluate("box => box.scrollWidth <= box.clientWidth")

    page.goto(f"{service.url}/console/studies/{study.id}/results")
    page.get_by_label("Component").select_option("walk")
    page.get_by_label("Outcome").select_option("mood")
    page.get_by_role("button", name="Show the results").click()
    shown(page.get_by_role("rowheader", name="gain against plain")).to_be_visible()
    shown(page.get_by_role("combobox", name="Outcome")).to_have_value("mood")
    inspect()

    page.goto(f"{service.url}/console/studies/{study.id}/report")
    page.get_by_label("Add the closed part").check()
    page.get_by_role("button", name="Show the report").click()
    shown(page.get_by_role("heading", name="Closed part")).to_be_visible()
    inspect()
