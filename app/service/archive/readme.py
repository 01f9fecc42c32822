"""The page that an archive's reader opens first."""

from collections.abc import Iterable, Iterator
from importlib.resources import files

from app.service.archive import layout
from app.service.archive.head_count import HeadCount
from app.service.archive.layout import Manifest
from app.service.archive.rare_values import RareValues
from app.trial.protocol.protocol import Protocol

CONTENTS = {
    layout.DECISIONS: "a row for each participant and decision point, for analysis",
    layout.PEOPLE: "values that the study measured once for each person",
    layout.ParticipantRow.file: "each participant's arms and attributes",
    layout.DICTIONARY: "the meaning of every column",
    "analysis.R": "the main analysis, in base R",
    "analysis.py": "the same, with numpy, pandas and statsmodels",
    layout.protocol_file(1): "the protocol; each amendment made a further file",
    layout.DrawRow.file: "each decision as it was made, with its random numbers",
    layout.RewardRow.file: "each reward and correction, with the first policy that used it",
    layout.PlanRow.file: "whether each point that was decided ahead still counted",
    layout.ExclusionRow.file: "the policies that were learned while someone was excluded",
    layout.POLICIES: "each version of each model: its hyperparameters and pooled posterior",
    "consort.svg": "the flow of participants",
    "consort.csv": "that diagram's counts",
    "baseline.html": "the participants at baseline, by arm",
    "baseline.csv": "the same table",
    "methods.txt": "the methods, written from the protocol and its amendments",
    "priors.csv": "the models' priors",
    RareValues.file: "how many people each attribute and state sets apart",
    layout.MANIFEST: "the archive's format, and how many rows each table has",
}


def readme_of(
    manifest: Manifest,
    head_count: HeadCount,
    file_names: Iterable[str],
    unchecked: Iterable[str],
    risks: Iterable[str],
) -> str:
    """Return README.md for an archive with these files. A study's own names stand only as code."""
    template = (files(__package__) / "templates" / "README.md.txt").read_text(encoding="utf-8")
    present = set(file_names)
    return template.format(
        version=manifest.software_version,
        standing="had been closed" if manifest.study_closed else "was still going on",
        head_count=head_count,
        decisions=manifest.rows[layout.DrawRow.file],
        unchecked="\n".join(f"    {line}" for line in unchecked),
        files="\n".join(
            f"| `{name}` | {holds} |" for name, holds in CONTENTS.items() if name in present
        ),
        risks="\n".join(f"- {risk}" for risk in risks),
    )


def remaining_risks(protocols: list[Protocol]) -> Iterator[str]:
    """Yield what might identify someone in this study's archive, beside their rare values."""
    latest = protocols[-1]
    yield (
        "Policy and protocol versions, allocation periods and pauses of the whole study tell "
        "roughly when someone took part. With the trial's first date, a nightly policy version "
        "gives the day."
    )
    if layout.depends_on_weekdays(latest):
        yield "The protocol goes by weekdays, so the weekday of each person's day 1 is given."
    yield (
        "Someone's messages, rewards and missed points make a pattern that is theirs alone. "
        "Whoever knows it, such as the participant or the holder of an export, can find their rows."
    )
    has_wording = any(protocol.texts or protocol.asks_questions for protocol in protocols)
    wording = "texts, questions and names" if has_wording else "names"
    yield f"The protocol's {wording} stand as they were written, and may name a site or a person."
