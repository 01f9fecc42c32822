"""Which of a roster's columns gives what, by the meaning of its heading."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Annotated, NamedTuple
from unicodedata import normalize

from pydantic import AfterValidator, Field

from app.service.participants.roster_arms import (
    are_redcap_events,
    are_telling,
    has_arm_names,
    has_redcap_arms,
)
from app.tabular.dates import date_readings
from app.tabular.grids import Cell
from app.tabular.header import Column, normalised_heading, without_remark
from app.tabular.options import FormatOptions
from app.tabular.problems import BadTable, UnusedColumns, quoted
from app.tabular.table import Table
from app.trial.fields import Label, OptionalReason
from app.trial.participants.phone_numbers import read_country
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.zones import known_zones, spell_time_zone

NO_COLUMN = "(none)"

# By field: its usual headings, besides its own name.
_USUAL_HEADINGS = {
    "id": (
        "record id", "record", "participant id", "participant", "participant code", "subject",
        "subject id", "study id", "study code", "user id", "pid", "usubjid",
    ),
    "start_date": ("start", "study start", "study start date", "first day", "day 1", "day 1 date"),
    "timezone": ("tz", "zone", "iana time zone", "participant time zone", "time zone name"),
    "consent_start_date": ("consent start", "consent begins", "consent from"),
    "consent_end_date": ("consent end", "consent ends", "consent until", "consent expires"),
    "excluded": ("exclude",),
    "notification_times": (),
    "reason": (),
    "phone": ("contact phone",),
    "phone_country": ("mobile country",),
    "name": (
        "name", "contact name", "given name", "forename", "preferred name", "participant name",
    ),
}  # fmt: skip
_CONTACT_FIELDS = ("phone", "phone_country", "name")


class _Meaning(NamedTuple):
    """The words by which a heading names a field, as regular expressions."""

    required: list[str]  # each must match one of the heading's words
    optional: str


# A heading means a field if it has the required words, and no others but optional ones and fillers.
# So "Participant's time zone" means the time zone, and "Coordinator's time zone" does not.
_PERSON = "participant|subject|subj|patient|person|respondent|user|ppt|pt"
_FILLERS = f"{_PERSON}|study|trial|s|of|the|for|in|on|at|is|what|which|when|your|their|does"
_CONSENT = "consent|icf"
_DATE = "date|dt|day|valid|informed|period"
_END = "end|ends|until|expir[a-z]+|stop|through"
_PHONE = "phone|mobile|cell|cellphone|telephone|tel|sms|msisdn"
_MEANINGS = {
    "id": _Meaning([f"{_PERSON}|study|record", "id|identifier|code|number|no|nr|num"], "unique"),
    "start_date": _Meaning(
        ["start|starts|starting|begins?|first"], "date|dt|day|planned|intervention"
    ),
    "timezone": _Meaning(
        ["timezone|tz|zone"],
        "time|home|local|current|iana|olson|name|id|residence|primary|preferred|phone|device",
    ),
    "consent_start_date": _Meaning([_CONSENT, "start|starts|begins?|from|effective"], _DATE),
    "consent_end_date": _Meaning([_CONSENT, _END], _DATE),
    "phone": _Meaning([_PHONE], "number|no|nr|num|contact|primary|text|texts|e164"),
    "name": _Meaning(["first|given|preferred", "name"], "contact"),
}
# A heading with these words may hold arms. It is read as such only if its values say so too.
_ALLOCATION = _Meaning(
    ["arm|group|grp|cond|condition|alloc[a-z]*|assign[a-z]*|treat[a-z]*|trt|tx|random[a-z]*|rand"],
    "intervention|experimental|name|code|label|number|no|result|to",
)
_ARM_HEADINGS = ("study arm", "trial arm", "treatment arm")


class RosterOptions(FormatOptions):
    """How to read a roster file, where that cannot be told from the file itself."""

    dry_run: bool = False
    id_column: Label | None = Field(default=None, description="If its heading is unusual.")
    start_date_column: Label | None = None
    timezone_column: Label | None = Field(default=None, description=f"`{NO_COLUMN}` reads none.")
    consent_start_date_column: Label | None = None
    consent_end_date_column: Label | None = None
    phone_column: Label | None = Field(
        default=None, description="Without `dispatch`, contact details are read only if named."
    )
    name_column: Label | None = None
    phone_country: Annotated[Label, AfterValidator(read_country)] | None = Field(
        default=None, description="Of the numbers that have no +, such as `US`."
    )
    arm_column: Label | None = Field(default=None, description="The roster's own allocation.")
    arm_value: list[Label] | None = Field(
        default=None, description="What a value there means, as `1=control` or `arm_1=control`."
    )
    attribute_column: list[Label] | None = Field(
        default=None, description="An attribute's heading, as `site=Clinic`."
    )
    default_strata: bool = Field(
        default=False, description="Whoever lacks an attribute in `stratify_by` gets its default."
    )
    ignore_column: list[Label] | None = Field(
        default=None, description="One that looks like ids, time zones, consent dates or arms."
    )
    leave_out: bool = Field(default=False, description="Enrol the rows that have no problem.")
    new_tokens: bool = Field(
        default=False,
        description="Also replace the tokens of those already enrolled. It needs a `reason`.",
    )
    reason: OptionalReason = None

    def chosen(self, field: str) -> str | None:
        """Return the heading that the user has named for this field, if any."""
        return getattr(self, f"{field}_column", None)

    def ignores(self, heading: str) -> bool:
        """Whether the user has said that this column is not to be read."""
        return normalised_heading(heading) in map(normalised_heading, self.ignore_column or ())


def column_for(field: str, options: RosterOptions) -> Column:
    """Describe how the table reader finds a field's column: as the user named it, or by meaning."""
    option = f"{field}_column" if field in _MEANINGS else ""
    is_id = field == "id"
    if chosen := options.chosen(field):
        return Column(field, chosen, (), option, identifies=is_id)
    ignored = set(map(normalised_heading, options.ignore_column or ()))
    usual_headings = [
        heading for heading in _USUAL_HEADINGS[field] if normalised_heading(heading) not in ignored
    ]
    means = partial(_means_unless_ignored, ignored, field) if option else None
    # A text greets by the first name, so that comes before a column of whole names.
    heading = "first name" if field == "name" else field
    return Column(field, heading, usual_headings, option, means, is_id)


def columns_of(protocol: Protocol, options: RosterOptions) -> tuple[list[Column], list[Column]]:
    """Return the columns that a roster for this protocol must have, and those that it may have."""
    required: list[Column] = []
    optional: list[Column] = []
    for field in _USUAL_HEADINGS:
        chosen = options.chosen(field)
        if field in ("id", "start_date"):
            required.append(column_for(field, options))
        elif not chosen:
            if _is_looked_for(field, protocol, options):
                optional.append(column_for(field, options))
        elif chosen != NO_COLUMN:
            required.append(column_for(field, options))
    for time in protocol.times_of_day:
        usual_headings = (f"notification time {time}", f"{time} notification time", f"{time} time")
        optional.append(Column(f"time:{time}", f"notification_times.{time}", usual_headings))
    if options.arm_column not in (None, NO_COLUMN):
        if not protocol.arms:
            raise BadTable("arm_column: the study has no arms")
        required.append(Column("arm", str(options.arm_column), (), "arm_column"))
    elif protocol.arms and not options.arm_column:
        usual = [heading for heading in ("arm", *_ARM_HEADINGS) if not options.ignores(heading)]
        optional += [Column("arm", usual[0], usual[1:])] if usual else []
    chosen_headings = _attribute_headings(protocol, options)
    for name, rule in protocol.attributes.items():
        column = Column(f"attribute:{name}", name, (f"attributes.{name}",))
        if name in chosen_headings:
            required.append(Column(column.name, chosen_headings[name]))
        elif rule.default is None:
            required.append(column)
        else:
            optional.append(column)
    return required, optional


def _is_looked_for(field: str, protocol: Protocol, options: RosterOptions) -> bool:
    """Whether a field is read without being named. Identifiers are only if texts need them."""
    if field == "phone_country":
        return bool(protocol.dispatched or options.phone_column)
    if field in _CONTACT_FIELDS:
        return bool(protocol.dispatched) and not options.ignores(column_for(field, options).heading)
    return True


def _attribute_headings(protocol: Protocol, options: RosterOptions) -> dict[str, str]:
    """Return the heading that the user has named for each attribute, by the attribute's name."""
    pairs = [typed.partition("=") for typed in options.attribute_column or ()]
    headings = {name.strip(): heading.strip() for name, _, heading in pairs}
    if not (headings.keys() <= protocol.attributes.keys() and all(headings.values())):
        names = ", ".join(protocol.attributes) or "none"
        cause = f"write each as ATTRIBUTE=HEADING; the attributes are: {names}"
        raise BadTable(f"attribute_column: {cause}")
    return headings


def possible_arm_columns(table: Table) -> list[Column]:
    """Return the columns that are not read, and whose later rows may show an allocation."""
    return [
        Column(heading, heading)
        for heading, cells in table.ignored.items()
        if _has_meaning(_ALLOCATION, heading) or are_redcap_events(cells)
    ]


def unread_arm_column(table: Table, protocol: Protocol, options: RosterOptions) -> str | None:
    """Return the heading of a column that holds the arms' names, and is not yet read."""
    for heading, cells in table.ignored.items():
        is_plausible = are_telling(protocol.arms) or _has_meaning(_ALLOCATION, heading)
        if is_plausible and has_arm_names(cells, protocol.arms) and not options.ignores(heading):
            return heading
    return None


def check_unused(table: Table, protocol: Protocol, options: RosterOptions) -> None:
    """Refuse the roster if a column that is not read looks as if it should be.

    The user settles that by ignoring the column, or by naming one for its field.
    """
    suspects = {}
    for heading, cells in table.ignored.items():
        if options.ignores(heading):
            continue
        field = _looks_like(heading, cells)
        if protocol.arms and not field and _looks_like_arms(heading, cells, table, protocol):
            field = "arm"
        if protocol.dispatched and not field and _looks_like_phones(heading, cells, table):
            field = "phone"
        if not field or options.chosen(field):
            continue
        if cells != table.columns.get(field, [])[: len(cells)]:  # a mere copy does no harm
            suspects[heading] = field
    if suspects:
        kinds = {
            "id": "ids",
            "timezone": "time zones",
            "arm": "an allocation to arms",
            "phone": "phone numbers",
        }
        causes = [
            f"the column {quoted(heading)} looks like {kinds.get(field, 'dates of consent')}, and "
            f"is not read: name it with {field}_column, or with ignore_column"
            + ("; map its values with arm_value" if field == "arm" else "")
            for heading, field in list(suspects.items())[:10]
        ]
        raise UnusedColumns("; ".join(causes), [" ".join(heading.split()) for heading in suspects])


def _looks_like(heading: str, cells: Sequence[Cell]) -> str | None:
    """Return the field that a column seems to hold (id, time zone or a consent date), or None."""
    words = _words(heading)
    if _means("id", heading) or normalised_heading(heading) in map(
        normalised_heading, _USUAL_HEADINGS["id"]
    ):
        return "id"
    zone_count = sum(
        "/" in str(cell) and spell_time_zone(str(cell)) in known_zones() for cell in cells
    )
    if (
        2 * zone_count > len(cells)
        or {"timezone", "tz"} & set(words)
        or "time zone" in " ".join(words)
    ):
        return "timezone"
    if any(re.match(_CONSENT, word) for word in words) and 2 * _count_dates(cells) > len(cells):
        is_end = any(re.fullmatch(_END, word) for word in words)
        return "consent_end_date" if is_end else "consent_start_date"
    return None


def _looks_like_arms(heading: str, cells: Sequence[Cell], table: Table, protocol: Protocol) -> bool:
    """Whether a column that is not read seems to hold an allocation."""
    if "arm" in table.columns:
        return are_telling(protocol.arms) and has_arm_names(cells, protocol.arms)
    is_so_headed = bool(cells) and _has_meaning(_ALLOCATION, heading)
    return is_so_headed or has_redcap_arms(cells) or has_arm_names(cells, protocol.arms)


def _looks_like_phones(heading: str, cells: Sequence[Cell], table: Table) -> bool:
    """Whether a column that is not read may hold the numbers that texts should go to."""
    if "phone" in table.columns:
        return bool(cells) and _means("phone", heading)
    numbers = [str(cell) for cell in cells if len(re.findall("[0-9]", str(cell))) >= 7]
    is_so_headed = any(re.fullmatch(_PHONE, word) for word in _words(heading))
    return 2 * sum(is_so_headed or text.startswith("+") for text in numbers) > len(cells)


def _count_dates(cells: Sequence[Cell]) -> int:
    """Return how many of the cells can be read as a date."""
    count = 0
    for cell in cells:
        with suppress(ValueError):
            count += bool(date_readings(str(cell)))
    return count


def _means_unless_ignored(ignored: set[str], field: str, heading: str) -> bool:
    """Return whether the heading means the field, and is not one that the user ignores."""
    return normalised_heading(heading) not in ignored and _means(field, heading)


@lru_cache(4_096)
def _means(field: str, heading: str) -> bool:
    """Return whether the heading's words name this field, and nothing else."""
    return _has_meaning(_MEANINGS[field], heading)


def _has_meaning(meaning: _Meaning, heading: str) -> bool:
    """Return whether the heading has the meaning's required words, and no foreign ones."""
    words = _words(without_remark(heading))
    allowed = "|".join([*meaning.required, meaning.optional, _FILLERS])
    has_required = all(
        any(re.fullmatch(pattern, word) for word in words) for pattern in meaning.required
    )
    return has_required and all(re.fullmatch(allowed, word) for word in words)


def _words(heading: str) -> list[str]:
    """Split a heading into lower-case words, at punctuation and within camelCase."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", normalize("NFKC", heading[:300]))
    return re.findall(r"[^\W_]+", spaced.casefold())
