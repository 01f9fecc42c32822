"""Enrol a whole roster: every row, or none."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from datetime import date
from functools import cache
from itertools import chain, islice
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError
from sqlalchemy import Connection

from app.postgres.locks import locked_transaction
from app.service.access.keys import issue_first_tokens
from app.service.participants.enrolment import UNKNOWN_TO_SERVER, add_all, new_participant, notes_on
from app.service.runtime import Runtime, Study
from app.store import participants, studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.tabular.dates import DateOrder
from app.tabular.numbers import DecimalMark
from app.tabular.reader import Stated, read_table
from app.tabular.table import Table
from app.tabular.writer import csv_line
from app.trial.errors import Conflict, Invalid, invalid_fields
from app.trial.fields import (
    Date,
    Identifier,
    Input,
    Label,
    OptionalReason,
    TimeZone,
    spell_time_zone,
)
from app.trial.protocol import Protocol
from app.trial.ranges import check_attributes

MAX_ROSTER_BYTES = 20 * 1024 * 1024
MAX_ROSTER_ROWS = 200_000
_NOTES_SHOWN = 20


class RosterOptions(Input):
    dry_run: bool = False
    date_order: DateOrder | None = None
    encoding: Label | None = None
    sheet: Label | None = None
    decimal: DecimalMark | None = None
    reason: OptionalReason = None


class Entry(NamedTuple):
    id: str
    start_date: date
    timezone: str


class Imported(NamedTuple):
    new: list[Entry]  # in a dry run, those who would be enrolled
    already_enrolled: int
    tokens: dict[str, str]
    notes: list[str]

    def tokens_csv(self) -> str:
        return "".join(map(csv_line, [("id", "token"), *self.tokens.items()]))


def import_roster(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    content: bytes,
    options: RosterOptions,
    before_commit: Callable[[Imported], None] = lambda _: None,
) -> Imported:
    """`before_commit` can save the tokens: if it fails, nobody is enrolled."""
    stated = Stated(encoding=options.encoding, sheet=options.sheet, decimal=options.decimal)
    rules = study.protocol.attributes
    required = ["id", "start_date", *(name for name in rules if rules[name].default is None)]
    table = read_table(content, required, ["timezone", *rules], stated, MAX_ROSTER_ROWS)
    entries = _entries(table, options.date_order, study.protocol.timezone)
    values, clipped = _attributes(table, study.protocol, entries)
    with runtime.jobs.connect() as db, holding_rosters(db, study.id):
        stored, now = studies.get(db, study.id), runtime.study_time(db, study)
        stored.check_open()
        new = _not_yet_enrolled(db, study, table, entries)
        table.raise_problems()
        people = [new_participant(study, stored, now, **entry._asdict()) for entry in new]
        notes = table.notes + _first_notes(chain(clipped, notes_on(db, study, people)))
        imported = Imported(new, len(entries) - len(new), {}, notes)
        if options.dry_run or not new:
            return imported
        if not add_all(db, study, people, [values[entry.id] for entry in new]):
            raise Conflict("participant_exists", "someone on it was enrolled meanwhile; try again")
        imported.tokens.update(issue_first_tokens(db, study.id, [entry.id for entry in new]))
        studies.lock_log(db, study.id).check_open()  # not sooner: it would hold up a pause
        staff_actions.log(db, actor, "import_roster", study.id, f"{len(new)} new", options.reason)
        before_commit(imported)
    return imported


def holding_rosters(db: Connection, study_id: str) -> AbstractContextManager[None]:
    """A transaction during which no other imports a roster into the study."""
    return locked_transaction(db, f"roster {study_id}", wait=True)


def _first_notes(notes: Iterator[tuple[str, str]]) -> list[str]:
    shown = [f"{who}: {note}" for who, note in islice(notes, _NOTES_SHOWN)]
    more = sum(1 for _ in notes)
    return [*shown, f"There are {more:,} more notes like these."] if more else shown


def _entries(table: Table, order: DateOrder | None, default_zone: str) -> dict[int, Entry]:
    """The sound rows, by position. The table is told of the others."""
    stated = table.labels("timezone") if "timezone" in table.columns else [""] * len(table.rows)
    zones = [spell_time_zone(zone or default_zone) for zone in stated]
    ids = _checked(table, "id", Identifier, table.exact_texts("id"))
    days = _checked(table, "start_date", Date, table.dates("start_date", order))
    entries: dict[int, Entry] = {}
    first: dict[str, int] = {}
    for position, row in enumerate(
        zip(ids, days, _checked(table, "timezone", TimeZone, zones), strict=True)
    ):
        if row[0] is not None and first.setdefault(row[0], position) != position:
            table.complain(position, "id", f"it is also in row {table.rows[first[row[0]]]}")
        elif None not in row:
            entries[position] = Entry(*row)
    return entries


def _attributes(
    table: Table, protocol: Protocol, entries: dict[int, Entry]
) -> tuple[dict[str, dict[str, float]], list[tuple[str, str]]]:
    """By id, each one's attributes, from the columns of those names; and the notes on them."""
    columns = {name: table.numbers(name) for name in protocol.attributes if name in table.columns}
    unreadable = {problem.row for problem in table.problems}
    values, notes = {}, []
    for position, entry in entries.items():
        values[entry.id] = own = {
            name: value for name in columns if (value := columns[name][position]) is not None
        }
        try:
            notes += [(entry.id, note) for note in check_attributes(protocol, own)]
        except Invalid as refusal:
            if table.rows[position] not in unreadable:
                name, _, cause = refusal.detail.removeprefix("attributes.").partition(": ")
                table.complain(position, name, cause)
    return values, notes


def _checked(table: Table, column: str, kind: Any, values: list[Any]) -> list[Any]:
    adapter = TypeAdapter(kind)

    @cache
    def problem(value: object) -> str | None:
        try:
            adapter.validate_python(value)
        except ValidationError as error:
            return "must not be empty" if value == "" else invalid_fields(error.errors()).detail
        return None

    for position, value in enumerate(values):
        if value is not None and (cause := problem(value)):
            table.complain(position, column, cause)
            values[position] = None
    return values


def _not_yet_enrolled(
    db: Connection, study: Study, table: Table, entries: dict[int, Entry]
) -> list[Entry]:
    enrolled = participants.calendars(db, study.id, [entry.id for entry in entries.values()])
    zones = {entry.timezone for entry in entries.values()}
    unknown = {zone for zone in zones if not participants.knows_time_zone(db, zone)}
    differing = [e for e in entries.values() if enrolled.get(e.id, e[1:]) != e[1:]]
    outdated = _as_before_a_change(db, study, differing, enrolled)
    for position, entry in entries.items():
        if entry.timezone in unknown:
            table.complain(position, "timezone", UNKNOWN_TO_SERVER)
        elif (known := enrolled.get(entry.id)) and known != entry[1:] and entry not in outdated:
            column = "start_date" if known[0] != entry.start_date else "timezone"
            table.complain(position, column, f"already enrolled, from {known[0]} in {known[1]}")
    return [entry for entry in entries.values() if entry.id not in enrolled]


def _as_before_a_change(
    db: Connection, study: Study, entries: list[Entry], enrolled: dict[str, tuple[date, str]]
) -> set[Entry]:
    """The rows that were once true: a traveller must not make the study's own roster unsound."""
    once_true = {entry.id: set(map(str, enrolled[entry.id])) for entry in entries}
    for change in staff_actions.changes_to(db, study.id, list(once_true)):
        before = change.before or {}
        once_true[str(change.subject)] |= {before.get(n, "") for n in ("start_date", "timezone")}
    return {entry for entry in entries if set(map(str, entry[1:])) <= once_true[entry.id]}
