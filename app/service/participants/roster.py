"""Enrol a whole roster: every row or none, unless the user leaves out those with a problem."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres.errors import DATABASE_FAILURES
from app.postgres.locks import locked_transaction
from app.service.access.keys import issue_first_tokens
from app.service.participants.enrolment import add_all, new_participant, notes_on
from app.service.participants.roster_columns import RosterOptions
from app.service.participants.roster_file import Entry, Roster, read_roster
from app.service.runtime import Runtime, Study
from app.store import local_days, participants, studies
from app.store.audit import roster_reasons, staff_actions
from app.store.audit.staff_actions import Actor
from app.store.participants import Participant
from app.tabular.problems import BadTable, CellProblem, SomeRowsBad
from app.tabular.writer import csv_line
from app.trial.errors import Conflict

_DOUBTS_SHOWN = 20


class LeftOut(NamedTuple):
    id: str | None  # None if the row has none that can be read
    row: int
    column: str | None
    cause: str

    def __str__(self) -> str:
        return f"{self.id or 'No id'}, {CellProblem(*self[1:])}"


class Imported(NamedTuple):
    new: list[Entry]  # in a dry run, those who would be enrolled
    already_enrolled: int
    tokens: dict[str, str]
    doubts: list[str]  # likely mistakes
    sources: list[str]  # which column gave what
    left_out: list[LeftOut]

    @property
    def notes(self) -> list[str]:
        return self.doubts + self.sources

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
    roster = read_roster(content, study.protocol, options)
    with runtime.jobs.connect() as db, holding_rosters(db, study.id):
        stored, now = studies.get(db, study.id), runtime.study_time(db, study)
        stored.check_open()
        unknown = _not_yet_enrolled(db, actor, study, roster)
        left_out = _left_out(roster, options.leave_out)
        faulty = {one.id for one in left_out}
        sound = sum(entry.id not in faulty for entry in roster.entries)
        new = [entry for entry in unknown if entry.id not in faulty]
        enrolled = partial(new_participant, study, stored, now)
        people = [
            enrolled(id=e.id, start_date=e.start_date, timezone=e.timezone, **e.settings)
            for e in new
        ]
        doubts = chain(roster.doubts, (f"{who}: {n}" for who, n in notes_on(db, study, people)))
        imported = Imported(new, sound - len(new), {}, _first(doubts), roster.sources, left_out)
        if options.dry_run or not new:
            return imported
        with runtime.jobs.begin() as apart:  # or enrolments would wait for a long import's days
            local_days.add_for(apart, study.id, people)
        if not add_all(db, study, people, [entry.attributes for entry in new]):
            raise Conflict("participant_exists", "someone on it was enrolled meanwhile; try again")
        imported.tokens.update(issue_first_tokens(db, study.id, [entry.id for entry in new]))
        roster_reasons.queue(db, actor, study.id, {e.id: e.reason for e in new if e.reason})
        before_commit(imported)
        latest = studies.lock_log(db, study.id)  # not sooner: it would hold up a pause
        latest.check_open()
        if latest.protocol_version != stored.protocol_version:
            local_days.add_for(db, study.id, people)
        staff_actions.log(db, actor, "import_roster", study.id, f"{len(new)} new", options.reason)
    with suppress(*DATABASE_FAILURES):  # they are enrolled, and the scheduler logs what is left
        log_reasons(runtime, study.id)
    return imported


def log_reasons(runtime: Runtime, study_id: str) -> None:
    with runtime.jobs.connect() as db:
        while roster_reasons.log_some(db, study_id):
            db.commit()


def studies_with_reasons_to_log(runtime: Runtime) -> list[str]:
    return runtime.read(roster_reasons.studies_with_any)


def holding_rosters(db: Connection, study_id: str) -> AbstractContextManager[None]:
    """A transaction during which no other imports a roster into the study."""
    return locked_transaction(db, f"roster {study_id}", wait=True)


def _left_out(roster: Roster, is_allowed: bool) -> list[LeftOut]:
    """Where that is not allowed, the refusal offers it."""
    try:
        roster.table.raise_problems()
    except BadTable as refusal:
        found = [LeftOut(roster.ids.get(problem.row), *problem) for problem in refusal.problems]
        others = len({entry.id for entry in roster.entries} - {one.id for one in found})
        if not others:
            raise
        if not is_allowed:
            raise SomeRowsBad(refusal, others) from None
        return found
    return []


def _first(doubts: Iterator[str]) -> list[str]:
    shown, more = list(islice(doubts, _DOUBTS_SHOWN)), sum(1 for _ in doubts)
    return [*shown, f"There are {more:,} more notes like these."] if more else shown


def _not_yet_enrolled(db: Connection, actor: Actor, study: Study, roster: Roster) -> list[Entry]:
    """It adds to the roster's problems and doubts what contradicts those who are enrolled."""
    table, entries = roster.table, roster.entries
    # An earlier import may have kept the decimals of an id such as 101.00.
    written = table.labels("id")
    ids = {text for entry in entries for text in (entry.id, written[entry.position])}
    enrolled = participants.among(db, study.id, list(ids))
    for entry in entries:
        entry.id = written[entry.position] if written[entry.position] in enrolled else entry.id
    differing = [e for e in entries if _calendar(enrolled.get(e.id, e)) != _calendar(e)]
    wrong = _never_true(db, study, differing, enrolled)
    for entry in entries:
        known = enrolled.get(entry.id)
        if known and entry.id in wrong:
            column = "start_date" if known.start_date != entry.start_date else "timezone"
            cause = f"already enrolled, from {known.start_date} in {known.timezone}"
            table.complain(entry.position, column, cause)
        elif known and (other := _differing(actor, entry, known)):
            advice = (
                "An arm never changes." if "arm" in other else "Amend them if the roster is right."
            )
            roster.doubts.append(
                f"{entry.id}: Already enrolled, with another {' and '.join(other)}. A roster "
                f"changes nobody. {advice}"
            )
    return [entry for entry in entries if entry.id not in enrolled]


def _differing(actor: Actor, entry: Entry, known: Participant) -> list[str]:
    """Blinded staff must not be able to test a guess at an arm."""
    names = [name for name in entry.settings if name != "arm" or not actor.is_blinded]
    return [name for name in names if getattr(known, name) != entry.settings[name]]


def _calendar(one: Entry | Participant) -> set[str]:
    return {str(one.start_date), one.timezone}


def _never_true(
    db: Connection, study: Study, entries: list[Entry], enrolled: dict[str, Participant]
) -> set[str]:
    """A row that was once true is passed: a traveller must not make the study's roster unsound."""
    once_true = {entry.id: _calendar(enrolled[entry.id]) for entry in entries}
    for change in staff_actions.changes_to(db, study.id, list(once_true)):
        before = change.before or {}
        once_true[str(change.subject)] |= {before.get(n, "") for n in ("start_date", "timezone")}
    return {entry.id for entry in entries if not _calendar(entry) <= once_true[entry.id]}
