"""Enrol a whole roster: every row or none, unless the user leaves out those with a problem."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from itertools import chain, islice
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres.errors import DATABASE_FAILURES
from app.postgres.locks import locked_transaction
from app.service.access.keys import issue_first_tokens, replace_tokens
from app.service.participants.allocation import check_may_give_arms
from app.service.participants.contacts import (
    holders_of,
    notes_on_number,
    objection_of,
    store_contacts,
)
from app.service.participants.enrolment import add_all, new_participant, notes_on
from app.service.participants.roster_columns import RosterOptions
from app.service.participants.roster_contacts import refuse_shared_numbers
from app.service.participants.roster_file import Entry, Roster, check_strata, read_roster
from app.service.runtime import Runtime, Study
from app.store import attributes, contacts, local_days, participants, studies
from app.store.audit import roster_reasons, staff_actions
from app.store.audit.staff_actions import Actor
from app.store.contacts import Contact
from app.store.participants import Participant
from app.tabular.problems import BadTable, CellProblem, SomeRowsBad
from app.tabular.writer import csv_line
from app.trial.errors import Conflict, Invalid
from app.trial.participants.phone_numbers import is_written_in
from app.trial.states.design import State

_DOUBTS_SHOWN = 20


class LeftOut(NamedTuple):
    """A problem for which a roster's row was not enrolled."""

    id: str | None  # None if the row has none that can be read
    row: int
    column: str | None
    cause: str

    def __str__(self) -> str:
        return f"{self.id or 'No id'}, {CellProblem(self.row, self.column, self.cause)}"


class Imported(NamedTuple):
    """What the import of a roster did or, in a dry run, would do."""

    new: list[Entry]  # in a dry run, those who would be enrolled
    already_enrolled: int
    replaced: list[str]  # the ids of those whose token is, or in a dry run would be, replaced
    tokens: dict[str, str]  # by participant
    doubts: list[str]  # likely mistakes
    sources: list[str]  # sentences on which column gave what
    left_out: list[LeftOut]

    @property
    def notes(self) -> list[str]:
        """All the sentences to show to the user, with the likely mistakes first."""
        return self.doubts + self.sources

    def tokens_csv(self) -> str:
        """Return a CSV file of the ids and tokens that were issued."""
        return "".join(map(csv_line, [("id", "token"), *self.tokens.items()]))


def import_roster(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    content: bytes,
    options: RosterOptions,
    before_commit: Callable[[Imported], None] = lambda _: None,
) -> Imported:
    """Enrol everyone in a roster file who is not yet enrolled, in one transaction.

    With the option `new_tokens`, the others on it get new tokens. `before_commit` can save the
    tokens: if it fails, nobody is enrolled and no token is replaced.
    """
    if options.new_tokens and not (options.dry_run or options.reason):
        raise Invalid("invalid_input", "reason: required with new tokens")
    roster = read_roster(content, study.protocol, options)
    with runtime.jobs.connect() as db, holding_rosters(db, study.id):
        stored = studies.get(db, study.id)
        study = runtime.study_in(db, study.id, stored.protocol_version)
        now = runtime.study_time(db, study)
        stored.check_open()
        enrolled = _already_enrolled(db, actor, study, roster)
        strangers = [entry for entry in roster.entries if entry.id not in enrolled]
        if not options.default_strata:
            check_strata(roster.table, study.protocol, strangers)
        if "phone" in roster.table.columns:
            _check_numbers(db, study, roster, strangers)
        left_out = _rows_left_out(roster, options.leave_out)
        faulty_ids = {problem.id for problem in left_out}
        sound = [entry for entry in roster.entries if entry.id not in faulty_ids]
        new = [entry for entry in sound if entry.id not in enrolled]
        known = [enrolled[entry.id] for entry in sound if entry.id in enrolled]
        arms_given = sum("arm" in entry.settings for entry in new)
        if arms_given:
            check_may_give_arms(actor)
        if 0 < arms_given < len(new):
            roster.doubts.append(
                f"{len(new) - arms_given:,} have no arm in the roster, so theirs is drawn. The "
                "others' arms are marked as given."
            )
        people = [
            new_participant(
                study,
                stored,
                now,
                id=entry.id,
                start_date=entry.start_date,
                timezone=entry.timezone,
                **entry.settings,
            )
            for entry in new
        ]
        notes = (
            f"{participant_id}: {note}" for participant_id, note in notes_on(db, study, people)
        )
        imported = Imported(
            new=new,
            already_enrolled=len(known),
            replaced=[person.id for person in known if options.new_tokens and not person.erased],
            tokens={},
            doubts=_first_doubts(chain(roster.doubts, notes)),
            sources=roster.sources,
            left_out=left_out,
        )
        if options.dry_run or not (new or imported.replaced):
            return imported
        if new:
            imported.tokens.update(_enrol(runtime, db, actor, study, new, people))
        handovers = store_contacts(db, actor, study.id, {entry.id: entry.contact for entry in new})
        if imported.replaced:  # someone may have been erased meanwhile
            ids = participants.lock_unerased(db, study.id, imported.replaced)
            imported = imported._replace(replaced=ids)
            imported.tokens.update(replace_tokens(db, study.id, ids))
        before_commit(imported)
        latest = studies.lock_log(db, study.id)  # not sooner: it would hold up a pause
        latest.check_open()
        if latest.protocol_version != stored.protocol_version:
            amended = runtime.study_in(db, study.id, latest.protocol_version).protocol
            if amended.open_shares() != study.protocol.open_shares():
                raise Conflict("protocol_changed", "the arms were amended meanwhile; try again")
            local_days.add_for(db, study.id, people)
        if new:
            subject = f"{len(new)} new"
            details = {"arms_given": arms_given} if arms_given else None
            staff_actions.log(
                db, actor, "import_roster", study.id, subject, options.reason, None, details
            )
        staff_actions.log_all(db, study.id, handovers)
        if imported.replaced:
            staff_actions.log_new_tokens(db, actor, study.id, imported.replaced, options.reason)
    with suppress(*DATABASE_FAILURES):  # they are enrolled, and the scheduler logs what is left
        log_reasons(runtime, study.id)
    return imported


def log_reasons(runtime: Runtime, study_id: str) -> None:
    """Move the reasons that a roster gave for its rows into the staff log, a batch at a time."""
    with runtime.jobs.connect() as db:
        while roster_reasons.log_next_batch(db, study_id):
            db.commit()


def studies_with_reasons_to_log(runtime: Runtime) -> list[str]:
    """Return the ids of the studies in which a roster's reasons still wait to be logged."""
    return runtime.read(roster_reasons.studies_with_any)


def holding_rosters(db: Connection, study_id: str) -> AbstractContextManager[None]:
    """Begin a transaction during which no other imports a roster into the study."""
    return locked_transaction(db, f"roster {study_id}", wait=True)


def _enrol(
    runtime: Runtime,
    db: Connection,
    actor: Actor,
    study: Study,
    entries: list[Entry],
    people: list[Participant],
) -> dict[str, str]:
    """Store the people of these entries, queue their reasons, and return their tokens by id."""
    # A transaction of its own, or other enrolments would wait for a long import's days.
    with runtime.jobs.begin() as separate_db:
        local_days.add_for(separate_db, study.id, people)
    if not add_all(db, study, people, [entry.attributes for entry in entries]):
        raise Conflict("participant_exists", "someone on it was enrolled meanwhile; try again")
    reasons = {entry.id: entry.reason for entry in entries if entry.reason}
    roster_reasons.queue(db, actor, study.id, reasons)
    return issue_first_tokens(db, study.id, [entry.id for entry in entries])


def _check_numbers(db: Connection, study: Study, roster: Roster, new: list[Entry]) -> None:
    """Add to the roster the problems and the doubts in giving these people their phone numbers."""
    table = roster.table
    phones = {entry.position: entry.contact.phone for entry in new if entry.contact.phone}
    refuse_shared_numbers(table, phones)
    holders = holders_of(db, study.id, list(phones.values()))
    for entry in new:
        phone = entry.contact.phone
        if phone is None:
            roster.doubts.append(f"{entry.id}: There is no phone number, so no SMS can reach them.")
        elif is_written_in(f"{entry.id},{entry.reason}", phone):
            cause = "is also in the id or the reason, which the log keeps for good"
            table.add_problem(entry.position, "phone", cause)
        elif phone in holders and (objection := objection_of(holders[phone])):
            table.add_problem(entry.position, "phone", objection)
        else:
            notes = notes_on_number(phone, holders.get(phone))
            roster.doubts += [f"{entry.id}: {note}" for note in notes]


def _rows_left_out(roster: Roster, is_allowed: bool) -> list[LeftOut]:
    """Return the problems of the rows to leave out, or refuse the roster.

    It is refused if no row is sound, or if leaving rows out is not allowed. In that case the
    refusal offers it.
    """
    try:
        roster.table.raise_problems()
    except BadTable as refusal:
        left_out = [LeftOut(roster.ids.get(problem.row), *problem) for problem in refusal.problems]
        sound_count = len({entry.id for entry in roster.entries} - {row.id for row in left_out})
        if not sound_count:
            raise
        if not is_allowed:
            raise SomeRowsBad(refusal, sound_count) from None
        return left_out
    return []


def _first_doubts(doubts: Iterator[str]) -> list[str]:
    """Return the first few doubts, and a sentence that counts the rest."""
    shown = list(islice(doubts, _DOUBTS_SHOWN))
    more = sum(1 for _ in doubts)
    return [*shown, f"There are {more:,} more notes like these."] if more else shown


def _already_enrolled(
    db: Connection, actor: Actor, study: Study, roster: Roster
) -> dict[str, Participant]:
    """Return the people on the roster who are already enrolled, by id.

    Where an entry contradicts an enrolled participant, add a problem or a doubt to the roster.
    """
    table = roster.table
    entries = roster.entries
    # An earlier import may have kept the decimals of an id such as 101.00.
    written = table.labels("id")
    ids = {text for entry in entries for text in (entry.id, written[entry.position])}
    enrolled = participants.among(db, study.id, list(ids))
    for entry in entries:
        if written[entry.position] in enrolled:
            entry.id = written[entry.position]
    differing = [
        entry
        for entry in entries
        if entry.id in enrolled and _start_and_zone(enrolled[entry.id]) != _start_and_zone(entry)
    ]
    wrong_ids = _ids_never_true(db, study, differing, enrolled)
    stored_attributes = attributes.latest_of_each(db, study.id, list(enrolled))
    stored_contacts = contacts.of_each(db, study.id, list(enrolled))
    for entry in entries:
        participant = enrolled.get(entry.id)
        if participant is None:
            continue
        fields = _differing_settings(actor, entry, participant)
        if not participant.erased:
            fields += _differing_attributes(study, entry, stored_attributes.get(entry.id, {}))
        if participant.status != "withdrawn":
            stored_contact = vars(stored_contacts.get(entry.id, Contact()))
            given = vars(entry.contact).items()
            fields += [name for name, value in given if value not in (None, stored_contact[name])]
        if entry.id in wrong_ids:
            column = "start_date" if participant.start_date != entry.start_date else "timezone"
            cause = f"already enrolled, from {participant.start_date} in {participant.timezone}"
            table.add_problem(entry.position, column, cause)
        elif fields:
            advice = (
                "An arm never changes." if "arm" in fields else "Amend them if the roster is right."
            )
            roster.doubts.append(
                f"{entry.id}: Already enrolled, with another {' and '.join(fields)}. A roster "
                f"changes nobody. {advice}"
            )
    return enrolled


def _differing_settings(actor: Actor, entry: Entry, participant: Participant) -> list[str]:
    """Return the names of the settings in which the entry differs from the enrolled participant.

    For blinded staff the arm is skipped, since they must not be able to test a guess at it.
    """
    names = [name for name in entry.settings if name != "arm" or not actor.is_blinded]
    return [name for name in names if getattr(participant, name) != entry.settings[name]]


def _differing_attributes(study: Study, entry: Entry, stored: State) -> list[str]:
    """Return the names of the attributes to which the entry gives another value than is in use."""
    return [
        name
        for name, rule in study.protocol.attributes.items()
        if name in entry.attributes
        and rule.as_used(entry.attributes[name]) != rule.as_used(stored.get(name))
    ]


def _start_and_zone(person: Entry | Participant) -> set[str]:
    """Return the start date and the time zone, as a set of two texts."""
    return {str(person.start_date), person.timezone}


def _ids_never_true(
    db: Connection, study: Study, entries: list[Entry], enrolled: dict[str, Participant]
) -> set[str]:
    """Return the ids of the entries with a start date or zone that the participant never had.

    A row that was once true is passed: a traveller must not make the study's roster unsound.
    """
    once_true = {entry.id: _start_and_zone(enrolled[entry.id]) for entry in entries}
    for change in staff_actions.changes_to(db, study.id, list(once_true)):
        before = change.before or {}
        once_true[str(change.subject)] |= {
            before.get(name, "") for name in ("start_date", "timezone")
        }
    return {entry.id for entry in entries if not _start_and_zone(entry) <= once_true[entry.id]}
