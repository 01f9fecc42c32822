"""Which of a roster's columns gives what, by the meaning of its heading."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache, partial
from unicodedata import normalize

from pydantic import Field

from app.tabular.dates import DateOrder, readings
from app.tabular.grids import Cell
from app.tabular.header import Column, key, without_remark
from app.tabular.numbers import DecimalMark
from app.tabular.problems import UnusedColumns, quoted
from app.tabular.reader import Stated
from app.tabular.table import Table
from app.trial.fields import Input, Label, OptionalReason
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.zones import known_zones, spell_time_zone

NO_COLUMN = "(none)"

_USUAL = {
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
}  # fmt: skip

# A heading means a field if it has each of the field's ideas, and no word but those and these.
# So "Participant's time zone" is one, and "Coordinator's time zone" is not.
_PERSON = "participant|subject|subj|patient|person|respondent|user|ppt|pt"
_FILLERS = f"{_PERSON}|study|trial|s|of|the|for|in|on|at|is|what|which|when|your|their|does"
_CONSENT, _DATE = "consent|icf", "date|dt|day|valid|informed|period"
_MEANINGS = {
    "id": ([f"{_PERSON}|study|record", "id|identifier|code|number|no|nr|num"], "unique"),
    "start_date": (["start|starts|starting|begins?|first"], "date|dt|day|planned|intervention"),
    "timezone": (
        ["timezone|tz|zone"],
        "time|home|local|current|iana|olson|name|id|residence|primary|preferred|phone|device",
    ),
    "consent_start_date": ([_CONSENT, "start|starts|begins?|from|effective"], _DATE),
    "consent_end_date": ([_CONSENT, "end|ends|until|expir[a-z]+|stop|through"], _DATE),
}


class RosterOptions(Input):
    dry_run: bool = False
    id_column: Label | None = Field(default=None, description="If its heading is unusual.")
    start_date_column: Label | None = None
    timezone_column: Label | None = Field(default=None, description=f"`{NO_COLUMN}` reads none.")
    consent_start_date_column: Label | None = None
    consent_end_date_column: Label | None = None
    ignore_column: list[Label] | None = Field(
        default=None, description="One that looks like ids, time zones or consent dates."
    )
    leave_out: bool = Field(default=False, description="Enrol the rows that have no problem.")
    date_order: DateOrder | None = None
    encoding: Label | None = None
    sheet: Label | None = None
    decimal: DecimalMark | None = None
    missing: list[Label] | None = Field(default=None, description="Codes for a missing value.")
    reason: OptionalReason = None

    @property
    def stated(self) -> Stated:
        return Stated(self.encoding, self.decimal, self.sheet, self.missing)

    def chosen(self, field: str) -> str | None:
        return getattr(self, f"{field}_column", None)


def column_for(field: str, options: RosterOptions) -> Column:
    option, is_id = f"{field}_column" * (field in _MEANINGS), field == "id"
    if chosen := options.chosen(field):
        return Column(field, chosen, (), option, identifies=is_id)
    ignored = set(map(key, options.ignore_column or ()))
    others = [heading for heading in _USUAL[field] if key(heading) not in ignored]
    means = partial(_means_unless, ignored, field) if option else None
    return Column(field, field, others, option, means, is_id)


def columns_of(protocol: Protocol, options: RosterOptions) -> tuple[list[Column], list[Column]]:
    """Those that are required, and the others."""
    required, optional = list[Column](), list[Column]()
    for field in _USUAL:
        if (chosen := options.chosen(field)) != NO_COLUMN or field in ("id", "start_date"):
            is_required = chosen or field in ("id", "start_date")
            (required if is_required else optional).append(column_for(field, options))
    for time in protocol.times_of_day:
        others = (f"notification time {time}", f"{time} notification time", f"{time} time")
        optional.append(Column(f"time:{time}", f"notification_times.{time}", others))
    if protocol.arms:
        optional.append(Column("arm", "arm", ("study arm", "trial arm", "treatment arm")))
    for name, rule in protocol.attributes.items():
        column = Column(f"attribute:{name}", name, (f"attributes.{name}",))
        (required if rule.default is None else optional).append(column)
    return required, optional


def check_unused(table: Table, options: RosterOptions) -> None:
    """Refuse if a column that is not read looks as if it should be. Naming another settles it."""
    ignored = set(map(key, options.ignore_column or ()))
    suspects = {
        heading: field
        for heading, cells in table.ignored.items()
        if key(heading) not in ignored
        and (field := _looks_like(heading, cells))
        and not options.chosen(field)
        and cells != table.columns.get(field, [])[: len(cells)]
    }
    if suspects:
        kinds = {"id": "ids", "timezone": "time zones"}
        causes = [
            f"the column {quoted(heading)} looks like {kinds.get(field, 'dates of consent')}, and "
            f"is not read: name it with {field}_column, or with ignore_column"
            for heading, field in list(suspects.items())[:10]
        ]
        raise UnusedColumns("; ".join(causes), [" ".join(one.split()) for one in suspects])


def _looks_like(heading: str, cells: Sequence[Cell]) -> str | None:
    words = _words(heading)
    if _means("id", heading) or key(heading) in map(key, _USUAL["id"]):
        return "id"
    zones = sum("/" in str(cell) and spell_time_zone(str(cell)) in known_zones() for cell in cells)
    if 2 * zones > len(cells) or {"timezone", "tz"} & set(words) or "time zone" in " ".join(words):
        return "timezone"
    if any(re.match(_CONSENT, word) for word in words) and 2 * _dates_in(cells) > len(cells):
        ends = any(re.fullmatch(_MEANINGS["consent_end_date"][0][1], word) for word in words)
        return "consent_end_date" if ends else "consent_start_date"
    return None


def _dates_in(cells: Sequence[Cell]) -> int:
    count = 0
    for cell in cells:
        with suppress(ValueError):
            count += bool(readings(str(cell)))
    return count


def _means_unless(ignored: set[str], field: str, heading: str) -> bool:
    return key(heading) not in ignored and _means(field, heading)


@lru_cache(4_096)
def _means(field: str, heading: str) -> bool:
    (ideas, extras), words = _MEANINGS[field], _words(without_remark(heading))
    allowed = "|".join([*ideas, extras, _FILLERS])
    has_each = all(any(re.fullmatch(idea, word) for word in words) for idea in ideas)
    return has_each and all(re.fullmatch(allowed, word) for word in words)


def _words(heading: str) -> list[str]:
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", normalize("NFKC", heading[:300]))
    return re.findall(r"[^\W_]+", spaced.casefold())
