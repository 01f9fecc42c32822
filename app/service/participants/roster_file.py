"""Read a roster as spreadsheets, REDCap and Qualtrics save it."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache, partial
from itertools import product
from typing import Any

from app.service.participants.roster_arms import arm_reader
from app.service.participants.roster_columns import (
    RosterOptions,
    check_unused,
    column_for,
    columns_of,
    possible_arm_columns,
    unread_arm_column,
)
from app.service.participants.roster_contacts import names_in, phones_in
from app.store.contacts import Contact
from app.tabular.dates import clock_time
from app.tabular.grids import Cell
from app.tabular.problems import UnclearColumn, quoted
from app.tabular.reader import TableFile, read_table
from app.tabular.table import Table, is_missing
from app.trial.dispatch.times import check_notification_times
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
_MOST_IGNORED_NAMED = 20


@dataclass(slots=True)
class Entry:
    """One person to enrol, merged from all their rows."""

    position: int  # the position of their first row in the table
    id: str
    start_date: date
    timezone: str
    settings: dict[str, Any]  # the other fields of an enrolment that were given
    attributes: State
    reason: str | None
    contact: Contact


@dataclass
class Roster:
    """A roster file as it was read: its people, and what is wrong or doubtful in it."""

    table: Table  # it collects the problems that are found
    ids: dict[int, str | None]  # by row number; None where the id cannot be read
    sources: list[str]  # sentences on which column gave what
    entries: list[Entry] = field(default_factory=list)  # the people whose rows have no problem
    doubts: list[str] = field(default_factory=list)  # likely mistakes


def read_roster(content: bytes, protocol: Protocol, options: RosterOptions) -> Roster:
    """Read a roster file into one entry for each person. Bad cells become its table's problems."""
    table = _read_with_arms(content, protocol, options)
    check_unused(table, protocol, options)
    written = table.exact_texts("id")
    ids = _parse_column(table, "id", Identifier, list(table.whole_ids(written)))
    roster = Roster(table, dict(zip(table.rows, ids, strict=True)), _sources(table, protocol))
    fields = _parse_fields(table, protocol, options)
    faulty_ids = {roster.ids.get(problem.row) for problem in table.problems}
    for participant_id, (position, values) in _merge_rows(table, ids, fields).items():
        if participant_id in faulty_ids:
            continue
        if entry := _build_entry(roster, protocol, position, participant_id, values):
            roster.entries.append(entry)
    roster.doubts = [*table.notes, *roster.doubts]
    repeats = len(ids) - len(set(ids))
    if repeats and not table.has_repeats:
        roster.doubts.append(
            f"{repeats:,} rows repeat an earlier row's id, and were merged with it."
        )
    return roster


def _read_with_arms(content: bytes, protocol: Protocol, options: RosterOptions) -> Table:
    """Read the roster's columns, among them any that holds the arms under another heading."""
    read = partial(read_table, content, stated=options.stated, max_rows=MAX_ROSTER_ROWS)
    required, optional = columns_of(protocol, options)
    table = read(required, optional)
    if not protocol.arms or "arm" in table.columns or options.arm_column:
        return table
    # A table keeps only the first cells of a column that is not read, and it may be sorted by arm.
    if suspects := possible_arm_columns(table):
        whole = read(required, suspects).columns
        for heading in whole.keys() & {column.name for column in suspects}:
            table.ignored[heading] = [cell for cell in whole[heading] if not is_missing(cell)]
    if arm_heading := unread_arm_column(table, protocol, options):
        return read(*columns_of(protocol, options.model_copy(update={"arm_column": arm_heading})))
    return table


def check_strata(table: Table, protocol: Protocol, new: Sequence[Entry]) -> None:
    """Stop for people to enrol who lack an attribute within which the arms are balanced.

    A missing column is refused at once, and a blank cell becomes one of the table's problems.
    """
    for name, entry in product(protocol.stratify_by, new):
        if name in entry.attributes:
            continue
        default = protocol.attributes[name].default
        if f"attribute:{name}" not in table.columns:
            raise UnclearColumn(
                f"no column gives {name}, within which the arms are balanced: name one with "
                f"attribute_column, as in {name}=HEADING, or put everyone in {default} with "
                "default_strata",
                dict.fromkeys(table.ignored, ""),
            )
        cause = f"required, to balance the arms; or make it {default} with default_strata"
        table.add_problem(entry.position, f"attribute:{name}", cause)


def headings_of(content: bytes, options: RosterOptions) -> Mapping[str, str]:
    """Return each heading with the cell below it; nothing if the file cannot be read that far."""
    required = [column_for(name, options) for name in ("id", "start_date")]
    try:
        return TableFile(content, required, options.stated).header.choices
    except UnclearColumn as unclear:
        return unclear.choices
    except Invalid:
        return {}


def _parse_fields(table: Table, protocol: Protocol, options: RosterOptions) -> dict[str, list[Any]]:
    """Return the parsed values by column and then row; None for a blank or faulty cell."""
    date_columns = [name for name in _DATES if name in table.columns]
    fields = {
        name: _parse_column(table, name, Date, table.dates(name, options.date_order, date_columns))
        for name in date_columns
    }
    readers: dict[str, Callable[[Cell], object]] = {
        "timezone": lambda cell: _parse_as(TimeZone, spell_time_zone(str(cell))),
        "reason": lambda cell: _parse_as(Prose, str(cell)),
        "notification_times": lambda cell: _parse_times(str(cell), protocol),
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
            fields[name] = table.choices(
                name, arm_reader(list(protocol.arms), options.arm_value or ())
            )
        elif name == "phone":
            fields[name] = phones_in(table, options.phone_country)
        elif name == "name":
            fields[name] = names_in(table)
        elif name == "excluded":
            fields[name] = _parse_column(table, name, bool, table.numbers(name))
    return fields


def _merge_rows(
    table: Table, ids: list[str | None], fields: dict[str, list[Any]]
) -> dict[str, tuple[int, dict[str, Any]]]:
    """Return, by id, the position of a person's first row and the values from all their rows.

    Rows of one person that disagree are a problem.
    """
    people: dict[str, tuple[int, dict[str, Any]]] = {}
    for position, participant_id in enumerate(ids):
        if participant_id is None:
            continue
        first, values = people.setdefault(participant_id, (position, {}))
        for name, column in fields.items():
            value = column[position]
            if value is not None and values.setdefault(name, value) != value:
                earlier_position = next(
                    earlier
                    for earlier in range(first, position)
                    if ids[earlier] == participant_id and column[earlier] is not None
                )
                earlier_row = table.rows[earlier_position]
                cause = f"it is also in row {earlier_row}, with another {table.display_names[name]}"
                table.add_problem(position, "id", cause)
    return people


def _build_entry(
    roster: Roster,
    protocol: Protocol,
    position: int,
    participant_id: str,
    values: dict[str, Any],
) -> Entry | None:
    """Return one person's entry; or None, after adding its problems to the roster's table."""
    table = roster.table
    problems_before = len(roster.table.problems)
    if "start_date" not in values:
        table.add_problem(position, "start_date", "must not be empty")
    if values.get("consent_end_date", date.max) < values.get("consent_start_date", date.min):
        table.add_problem(position, "consent_end_date", "must not be before the consent's start")
    attributes = {}
    for name, rule in protocol.attributes.items():
        column = f"attribute:{name}"
        value = values.pop(column, None)
        if value is not None:
            attributes[name] = value
        elif rule.default is None:
            table.add_problem(position, column, "required")
        try:
            roster.doubts += [
                f"{participant_id}: {note}" for note in check_state(protocol, name, value, rule)
            ]
        except Invalid as refusal:
            table.add_problem(position, column, refusal.detail.removeprefix(f"{name}: "))
    if len(table.problems) > problems_before:
        return None
    times = {}
    for time_of_day in protocol.times_of_day:
        if notification_time := values.pop(f"time:{time_of_day}", None):
            times[time_of_day] = notification_time
    if times:
        values["notification_times"] = values.get("notification_times", {}) | times
    try:
        check_notification_times(protocol, values.get("notification_times"))
    except Invalid as refusal:
        column = f"time:{next(iter(times))}" if times else "notification_times"
        table.add_problem(position, column, refusal.detail.removeprefix("notification_times: "))
        return None
    start_date = values.pop("start_date")
    timezone = values.pop("timezone", protocol.timezone)
    reason = values.pop("reason", None)
    contact = Contact(values.pop("phone", None), values.pop("name", None))
    return Entry(
        position=position,
        id=participant_id,
        start_date=start_date,
        timezone=timezone,
        settings=values,
        attributes=attributes,
        reason=reason,
        contact=contact,
    )


def _sources(table: Table, protocol: Protocol) -> list[str]:
    """Return sentences that say which column gave which field, and which columns were ignored."""
    fields = {
        name.replace("time:", "notification_times.").replace("attribute:", ""): heading
        for name, heading in table.headings.items()
    }
    read = ", ".join(f"{name} from {quoted(heading)}" for name, heading in fields.items())
    sources = [f"Read: {read}."]
    if "timezone" not in fields:
        sources.append(f"No column gives a time zone, so everyone gets {protocol.timezone}.")
    if protocol.dispatched and "phone" not in fields:
        sources.append("No column gives a phone number, so no SMS can reach these people.")
    if protocol.arms:
        sources.append(
            "The arms are marked as given, and not as drawn here."
            if "arm" in fields
            else "No column gives an arm, so everyone's is drawn."
        )
    if ignored := list(map(quoted, list(table.ignored)[:_MOST_IGNORED_NAMED])):
        more = len(table.ignored) - len(ignored)
        rest = f" and {more:,} more" if more else ""
        sources.append(f"Ignored: {', '.join(ignored)}{rest}.")
    return sources


def _parse_times(text: str, protocol: Protocol) -> dict[str, str]:
    """Parse a cell of notification times, written as JSON or as `morning=08:00; evening=20:00`."""
    try:
        times = json.loads(text)
    except (ValueError, RecursionError):
        times = dict(re.findall(r"\s*([^=:;,]+?)\s*[=:]\s*([^;,]+)", text[:2_000]))
    if not (isinstance(times, dict) and times and times.keys() <= set(protocol.times_of_day)):
        raise ValueError(f"must name its times of day, as in {protocol.times_of_day[0]}=08:00")
    return {name: clock_time(str(time)) for name, time in times.items()}


def _unless_blank(read: Callable[[Cell], object]) -> Callable[[Cell], object]:
    """Wrap a cell's parser so that a blank cell gives None, and equal cells are parsed once."""
    return cache(lambda cell: None if is_missing(cell) else read(cell))


def _parse_as(kind: Any, value: object) -> Any:
    """Return the value parsed as this type, or raise a ValueError that says what is wrong."""
    try:
        return parse_value(kind, value, "")
    except Invalid as refusal:
        cause = "must be yes or no" if kind is bool else refusal.detail
        raise ValueError("must not be empty" if value == "" else cause) from None


def _parse_column(table: Table, column: str, kind: Any, values: list[Any]) -> list[Any]:
    """Parse a column's values as this type, in place. A bad one becomes a problem, and None."""
    valid = cache(lambda value: _parse_as(kind, value))
    for position, value in enumerate(values):
        try:
            values[position] = None if value is None else valid(value)
        except ValueError as error:
            table.add_problem(position, column, str(error))
            values[position] = None
    return values
