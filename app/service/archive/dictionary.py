"""The meaning of every column and field of every file in an archive."""

from collections.abc import Iterator

from pydantic import BaseModel

from app.service.archive import layout
from app.service.archive.people import PeopleColumns
from app.service.archive.rare_values import RareValues
from app.tabular.writer import csv_line
from app.trial.protocol.declaring import keys_of
from app.trial.protocol.protocol import Protocol

_OWN_COLUMNS = {
    "file": "The file that has the column.",
    "column": "Its heading, or in JSON the field's name.",
    "meaning": "What it holds.",
}
_MANUSCRIPT_COLUMNS = {
    "consort.csv": {
        "section": "The part of the diagram.",
        "arm": "The arm whose box has the count. Empty for a box of all.",
        "depth": "0 for a box's own count; 1 or 2 for a part of the count above.",
        "label": "What is counted.",
        "participants": "How many.",
    },
    "baseline.csv": {
        "characteristic": "An attribute at enrolment, or a control of the primary analysis.",
        "level": "Its category, if it has categories.",
        "statistic": "What the further columns give: one for each arm, and one for everyone.",
    },
    "priors.csv": {
        "component": "The model's, if the study has components.",
        "weight": "As in the `terms` of policies.jsonl.",
        "prior_mean": "Of the population's weight.",
        "prior_sd": "That prior's standard deviation.",
        "starting_random_effect_variance": "Of the weight between people, before any fit.",
        "meaning": "What the weight stands for, and its units.",
    },
}
_NEW_ID = str(layout.Row.model_fields["participant_id"].description)
_TIME_ZONE = "Always UTC in an archive. The real one is left out, and no number depends on it."


def dictionary_of(protocols: list[Protocol], people: PeopleColumns) -> str:
    """Return dictionary.csv, for a study with these versions of its protocol."""
    return "".join(map(csv_line, [_OWN_COLUMNS, *_entries(protocols, people)]))


def _entries(protocols: list[Protocol], people: PeopleColumns) -> Iterator[tuple[str, str, str]]:
    """Yield the file, the heading and the meaning of each column."""
    for key, (heading, meaning) in layout.decision_columns(protocols).items():
        yield layout.DECISIONS, heading, _NEW_ID if key == "participant_id" else meaning
    if people.names:
        yield layout.PEOPLE, "participant_id", _NEW_ID
    for name in people.names:
        role = "The primary outcome" if name == people.outcome else "A value"
        role = "A control in the primary analysis" if name in people.controls else role
        yield layout.PEOPLE, name, f"{role}, from the study's own table. Empty if missing."
    models: dict[str, type[BaseModel]] = {kind.file: kind for kind in layout.ROW_KINDS}
    models |= {
        layout.POLICIES: layout.PolicyLine,
        layout.MANIFEST: layout.Manifest,
        RareValues.file: RareValues,
    }
    for file, model in models.items():
        for name, field in model.model_fields.items():
            yield file, name, str(field.description)
    for name, declared in keys_of(Protocol).items():
        yield "protocol-N.json", name, _TIME_ZONE if name == "timezone" else declared.meaning
    for file, meanings in (_MANUSCRIPT_COLUMNS | {layout.DICTIONARY: _OWN_COLUMNS}).items():
        for name, meaning in meanings.items():
            yield file, name, meaning
