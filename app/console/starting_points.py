"""The protocols that the design form can start from: our templates, and the published trials."""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

_ROOT = Path(__file__).parents[2]


class StartingPoint(NamedTuple):
    title: str
    text: str


@cache
def starting_points() -> dict[str, StartingPoint]:
    installed = _ROOT / "rebandit_examples"  # the wheel has them under a name of our own
    examples = installed if installed.is_dir() else _ROOT / "examples"
    found = {}
    for folder in ("templates", "trials"):
        for path in sorted((examples / folder).glob("*.toml"), reverse=folder == "templates"):
            text = path.read_text(encoding="utf-8")
            title = re.split(r"\.\s", text.removeprefix("# "))[0]
            found[path.stem] = StartingPoint(
                f"As in {title}" if folder == "trials" else title, text
            )
    return found
