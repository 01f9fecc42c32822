import re
import tomllib
from pathlib import Path

import pytest

from app.settings import Settings
from app.trial.protocol.new import check_protocol
from app.trial.records.incident_kinds import KINDS

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", PAGES[page], re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_every_page_has_one():
    reached = set()
    for page, text in PAGES.items():
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)
            reached.add(target)
    assert PAGES.keys() - reached == {ROOT / "README.md"}


@pytest.mark.parametrize("name", ["arms", "factors", "learners", "stages", "texts", "time"])
def test_the_sample_protocol_is_accepted(name):
    sample, *_ = re.findall(r"```toml\n(.*?)```", PAGES[ROOT / f"docs/{name}.md"], re.DOTALL)

    assert check_protocol(tomllib.loads(sample)).design == "custom"


@pytest.mark.parametrize(
    ("page", "names"),
    [("monitoring", list(KINDS)), ("operations", [name.upper() for name in Settings.model_fields])],
)
def test_every_incident_and_setting_is_named(page, names):
    assert [name for name in names if f"`{name}`" not in PAGES[ROOT / f"docs/{page}.md"]] == []
