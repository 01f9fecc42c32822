"""The protocols that the design form can start from: our templates, and the published trials."""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

_ROOT = Path(__file__).parents[2]


class StartingPoint(NamedTuple):
    """An example protocol: its title in the console, and its TOML."""

    title: str
    text: str


@cache
def starting_points() -> dict[str, StartingPoint]:
    """Return the example protocols by file name. A file's first sentence is its title."""
    installed = _ROOT / "rebandit_examples"  # the wheel has them under a name of our own
    examples = installed if installed.is_dir() else _ROOT / "examples"
    by_name = {}
    for folder in ("templates", "trials"):
        for path in sorted((examples / folder).glob("*.toml"), reverse=folder == "templates"):
            text = path.read_text(encoding="utf-8")
            title = re.split(r"\.\s", text.removeprefix("# "))[0]
            by_name[path.stem] = StartingPoint(
                f"As in {title}" if folder == "trials" else title, text
            )
    return by_name
