"""Split a refusal into the problems of single fields, in words for people who use a form."""

import re
from typing import NamedTuple

from app.trial.errors import Code, Invalid, Refusal
from app.trial.wording import words
from app.web.templating import sentence

# Where a refusal names no field, its code may tell which one is meant.
_FIELD_BY_CODE: dict[Code, str] = {
    "study_exists": "id",
    "participant_exists": "id",
    "clock_backwards": "time",
}
# A form's field for one entry of a table, by the prefix of its name.
_TABLES = {
    "contact:": "contact.",
    "attribute:": "attributes.",
    "time:": "notification_times.",
    "outcome:": "outcomes.",
}
_PATH = r"[\w-]+(?:\.[^:;]+)?"
# Patterns in the wording of pydantic and of TOML files, and what a form says in their place.
_PLAINER = (
    (r", written without quotes|, unable to parse .*|, got a number with a fractional part", ""),
    (r"^(?:Input|Value|String|List|Dictionary) should ", "must "),
    (r"be a valid integer", "be a whole number"),
    (r"be a (?:valid|finite) number", "be a number"),
    (r"be a valid (?:string|boolean|list|dictionary)|be an object", "be given"),
    (r"greater than or equal to", "at least"),
    (r"less than or equal to", "at most"),
    (r"greater than", "more than"),
    (r" after validation", ""),
    (r"^required", "is required"),
    (r'(\w+) = "([\w-]+)"', r"\1 set to “\2”"),
    (r"(\w+) = (true|false)", r"\1 set to \2"),
    (r"`(\w+)`", r"“\1”"),
)


class InvalidField(Invalid):
    """A refusal of one field that is shown word for word, as for a field that holds a file."""

    def __init__(self, field: str, detail: str) -> None:
        super().__init__("invalid_input", detail)
        self.field = field


class Problem(NamedTuple):
    """One thing that is wrong with a form."""

    path: str  # of the value, such as "allocation.upper"; "" if it is about the whole form
    sentence: str

    def is_about(self, path: str) -> bool:
        """Whether it concerns the value at this path, or a value within that."""
        return f"{self.path}.".startswith(f"{path}.")

    def is_about_field(self, name: str) -> bool:
        """Whether it concerns the field of this name."""
        prefix, colon, entry = name.partition(":")
        return self.is_about(_TABLES.get(prefix + colon, prefix + colon) + entry)


def problems_in(refusal: Refusal) -> list[Problem]:
    """Return the problems in a refusal, whose detail is like "days: required; id: must…"."""
    if isinstance(refusal, InvalidField):
        return [Problem(refusal.field, sentence(refusal.detail))]
    if refusal.code in _FIELD_BY_CODE:
        return [Problem(_FIELD_BY_CODE[refusal.code], sentence(refusal.detail))]
    return [_problem(clause) for clause in re.split(rf"; (?={_PATH}: )", refusal.detail)]


def _problem(clause: str) -> Problem:
    """Read one "path: what is wrong" clause. A check of a whole table adds a second path."""
    steps = []
    while named := re.match(rf"({_PATH}): ", clause):
        steps.append(named[1])
        clause = clause[named.end() :]
    path = re.sub(r"^(?:changes|protocol)(?:\.|$)", "", ".".join(steps))
    for pattern, replacement in _PLAINER:
        clause = re.sub(pattern, replacement, clause)
    if not path:
        return Problem("", sentence(clause))
    joint = " " if re.match("must |is |may |cannot |has been ", clause) else ": "
    return Problem(path, sentence(_in_words(path) + joint + clause))


def _in_words(path: str) -> str:
    """Name a value for people: "state.steps.min" becomes "state › steps › min"."""
    steps = [
        step
        for step in re.sub(r"^(attributes|contact)\.", "", path).split(".")
        if not step.isdigit()
    ]
    return (
        " › ".join(map(words, steps))
        .replace("timezone", "time zone")
        .replace("starts on", "first day")
    )
