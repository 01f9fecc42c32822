"""Read a roster as spreadsheets, REDCap and Qualtrics save it."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cache
from typing import Any

from app.service.participants.roster_columns import (
    RosterOptions,
    check_unused,
    column_for,
    columns_of,
)
from app.tabular.dates import DateOrder, clock_time
from app.tabular.grids import Cell
from app.tabular.problems import UnclearColumn, quoted
from app.tabular.reader import TableFile, read_table
from app.tabular.table import Table, is_missing
from app.trial.errors import Invalid
from app.trial.fields import (
    Date,
    Identifier,
    Prose,
    TimeZone,
    parse_value,
)
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.ranges import check_state
from app.trial.schedule.zones import spell_time_zone
from app.trial.states.design import State
from app.trial.states.state_rules import Category

MAX_ROSTER_BYTES = 20 * 1024 * 1024
MAX_ROSTER_ROWS = 200_000
_DATES = ("start_date", "consent_start_date", "consent_end_date")
_NAMED_AT_MOST = 20


@dataclass(slots=True)
class Entry:
    """One person, from all their rows."""

    position: int  # of their first row in the table
    id: str
    start_date: date
    timezone: str
    settings: dict[str, Any]  # the other fields of an enrolment that were given
    attributes: State
    reason: str | None


@dataclass
class Roster:
    table: Table  # with the problems so far
    ids: dict[int, str | None]  # by row
    sources: list[str]  # sentences on which column gave what
    entries: list[Entry] = field(default_factory=list)  # the sound ones
    doubts: list[str] = field(default_factory=list)  # likely mistakes


def read_roster(content: bytes, protocol: Protocol, options: RosterOptions) -> Roster:
    table = read_table(content, *columns_of(protocol, options), options.stated, MAX_ROSTER_ROWS)
    check_unused(table, options)
    written = table.exact_texts("id")
    ids = _checked(table, "id", Identifier, list(table.whole_ids(written)))
    roster = Roster(table, dict(zip(table.rows, ids, strict=True)), _sources(table, protocol))
    fields = _fields(table, protocol, options.date_order)
    faulty = {roster.ids.get(problem.row) for problem in table.problems}
    for who, (position, values) in _merged(table, ids, fields).items():
        if who not in faulty and (entry := _entry(roster, protocol, position, who, values)):
            roster.entries.append(entry)
    roster.doubts[:0] = table.notes
    if (repeats := len(ids) - len(set(ids))) and not table.has_repeats:
        roster.doubts.append(
            f"{repeats:,} rows repeat an earlier row's id, and were merged with it."
        )
    return roster


def headings_of(content: bytes, options: RosterOptions) -> Mapping[str, str]:
    """Each heading, with the cell below it. Empty if the file cannot be read that far."""
    required = [column_for(name, options) for name in ("id", "start_date")]
    try:
        return TableFile(content, required, options.stated).header.choices
    except UnclearColumn as unclear:
        return unclear.choices
    except Invalid:
        return {}


def _fields(table: Table, protocol: Protocol, order: DateOrder | None) -> dict[str, list[Any]]:
    """By column and row. None where a cell is blank or has a problem."""
    dated = [name for name in _DATES if name in table.columns]
    fields = {name: _checked(table, name, Date, table.dates(name, order, dated)) for name in dated}
    readers: dict[str, Callable[[Cell], object]] = {
        "timezone": lambda cell: _valid(TimeZone, spell_time_zone(str(cell))),
        "reason": lambda cell: _valid(Prose, str(cell)),
        "notification_times": lambda cell: _times(str(cell), protocol),
        **{f"time:{time}": clock_time for time in protocol.times_of_day},
    }
    for name in table.columns:
        if name in readers:
            fields[name] = table.convert(name, _unless_blank(readers[name]))
        elif name.startswith("attribute:"):
            rule = protocol.attributes[name.removeprefix("attribute:")]
            fields[name] = (
                table.choices(name, rule.spelled)
                if isinstance(rule, Category)
                else table.numbers(name)
            )
        elif name == "arm":
            fields[name] = table.choices(name, Category(values=list(protocol.arms)).spelled)
        elif name == "excluded":
            fields[name] = _checked(table, name, bool, table.numbers(name))
    return fields


def _merged(
    table: Table, ids: list[str | None], fields: dict[str, list[Any]]
) -> dict[str, tuple[int, dict[str, Any]]]:
    """By id, the first row's position, and what all the rows give. They must not disagree."""
    people: dict[str, tuple[int, dict[str, Any]]] = {}
    for position, who in enumerate(ids):
        if who is None:
            continue
        first, values = people.setdefault(who, (position, {}))
        for name, column in fields.items():
            value = column[position]
            if value is not None and values.setdefault(name, value) != value:
                told = next(
                    at for at in range(first, position) if ids[at] == who and column[at] is not None
                )
                cause = f"it is also in row {table.rows[told]}, with another {table.called[name]}"
                table.complain(position, "id", cause)
    return people


def _entry(
    roster: Roster, protocol: Protocol, position: int, who: str, values: dict[str, Any]
) -> Entry | None:
    table, before = roster.table, len(roster.table.problems)
    if "start_date" not in values:
        table.complain(position, "start_date", "must not be empty")
    if values.get("consent_end_date", date.max) < values.get("consent_start_date", date.min):
        table.complain(position, "consent_end_date", "must not be before the consent's start")
    attributes = {}
    for name, rule in protocol.attributes.items():
        if (value := values.pop(column := f"attribute:{name}", None)) is not None:
            attributes[name] = value
        elif rule.default is None:
            table.complain(position, column, "required")
        try:
            roster.doubts += [f"{who}: {note}" for note in check_state(protocol, name, value, rule)]
        except Invalid as refusal:
            table.complain(position, column, refusal.detail.removeprefix(f"{name}: "))
    if len(table.problems) > before:
        return None
    times = {time: at for time in protocol.times_of_day if (at := values.pop(f"time:{time}", None))}
    if times:
        values["notification_times"] = values.get("notification_times", {}) | times
    start, zone = values.pop("start_date"), values.pop("timezone", protocol.timezone)
    return Entry(position, who, start, zone, values, attributes, values.pop("reason", None))


def _sources(table: Table, protocol: Protocol) -> list[str]:
    fields = {
        name.replace("time:", "notification_times.").replace("attribute:", ""): heading
        for name, heading in table.headings.items()
    }
    read = ", ".join(f"{name} from {quoted(heading)}" for name, heading in fields.items())
    sources = [f"Read: {read}."]
    if "timezone" not in fields:
        sources.append(f"No column gives a time zone, so everyone gets {protocol.timezone}.")
    if ignored := list(map(quoted, list(table.ignored)[:_NAMED_AT_MOST])):
        more = len(table.ignored) - len(ignored)
        sources.append(f"Ignored: {', '.join(ignored)}{f' and {more:,} more' if more else ''}.")
    return sources


def _times(text: str, protocol: Protocol) -> dict[str, str]:
    """As JSON, or as `morning=08:00; evening=20:00`."""
    try:
        given = json.loads(text)
    except (ValueError, RecursionError):
        given = dict(re.findall(r"\s*([^=:;,]+?)\s*[=:]\s*([^;,]+)", text[:2_000]))
    if not (isinstance(given, dict) and given and given.keys() <= set(protocol.times_of_day)):
        raise ValueError(f"must name its times of day, as in {protocol.times_of_day[0]}=08:00")
    return {name: clock_time(str(time)) for name, time in given.items()}


def _unless_blank(read: Callable[[Cell], object]) -> Callable[[Cell], object]:
    return cache(lambda cell: None if is_missing(cell) else read(cell))


def _valid(kind: Any, value: object) -> Any:
    try:
        return parse_value(kind, value, "")
    except Invalid as refusal:
        cause = "must be yes or no" if kind is bool else refusal.detail
        raise ValueError("must not be empty" if value == "" else cause) from None


def _checked(table: Table, column: str, kind: Any, values: list[Any]) -> list[Any]:
    valid = cache(lambda value: _valid(kind, value))
    for position, value in enumerate(values):
        try:
            values[position] = None if value is None else valid(value)
        except ValueError as error:
            table.complain(position, column, str(error))
            values[position] = None
    return values
