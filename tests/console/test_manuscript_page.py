"""The manuscript's page and its diagram, in a real browser."""

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown

from tests.console.test_browser import MARKUP, go, page  # noqa: F401
from tests.service.manuscript.diagrams import svg_of

pytestmark = pytest.mark.slow

# The texts that are not wholly inside a box, but for the footnotes below the last one.
OUTSIDE_ANY_BOX = """() => {
    const boxes = [...document.querySelectorAll("rect[x]")].map(box => box.getBoundingClientRect());
    const bottom = Math.max(...boxes.map(box => box.bottom));
    const whole = document.querySelector("svg").getBoundingClientRect();
    const holds = (box, text) => box.left <= text.left && text.right <= box.right
        && box.top <= text.top && text.bottom <= box.bottom;
    return [...document.querySelectorAll("text")].filter(line => {
        const text = line.getBoundingClientRect();
        return !(text.top > bottom ? [whole] : boxes).some(box => holds(box, text));
    }).map(line => line.textContent);
}"""


def test_an_author_brings_a_file_and_saves_the_diagram(service, page):  # noqa: F811
    study = service.study(arms={MARKUP: {}, "control": {"send": "never"}})
    complaints = []
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(f"{service.url}/console")
    page.get_by_label("Your key").fill(service.key("auditor", study.id))
    page.keyboard.press("Enter")
    shown(page.get_by_text("Rehearsal.")).to_be_visible()
    go(page, "Manuscript")
    content = b"record_id,age,sbp\np1,61,138\n"
    file = {"name": "people.csv", "mimeType": "text/csv", "buffer": content}
    page.get_by_label("A table with a row").set_input_files(file)
    page.get_by_label("Its column with the primary outcome").fill("sbp")
    page.get_by_label("Its columns for the baseline").fill("age")
    page.get_by_role("button", name="Show them").click()

    shown(page.get_by_role("cell", name="61.0 (–)").first).to_be_visible()
    with page.expect_download() as download:
        page.get_by_role("link", name="Download consort.svg").click()
    assert download.value.suggested_filename == "consort.svg"
    assert "Analysed for primary outcome" in download.value.path().read_text()
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert complaints == []
    found = Axe().run(page, options={"reporter": "no-passes"})
    assert found.violations_count == 0, found.generate_report()

    page.goto("about:blank")
    for arms in range(1, 9):
        page.set_content(svg_of(arms, seed=arms))
        assert page.evaluate(OUTSIDE_ANY_BOX) == []
