"""A table of facts about people, such as REDCap's export, read for a trial's participants.

Where a person has several rows, `sbp@week_12` names a column at one event, and `sbp@week_12#2` or
`sbp#2` names one instance of a repeating form.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from app.analysis.people_ids import one_side_warnings, positions_of, some_of
from app.tabular.grids import Cell
from app.tabular.header import Column, normalised_heading
from app.tabular.problems import BadTable, quoted
from app.tabular.reader import ReadOptions, TableFile
from app.tabular.table import Table

ID_OPTION = "--people-id"
PREFIX = "people."  # a name may begin so, to tell it from a column of the trial's table
_USUAL_ID_HEADINGS = (
    "record_id", "study_id", "id", "subject_id", "participant", "subject", "record", "person_id",
    "patient_id", "user_id", "pid",
)  # fmt: skip
_RECORD = "--record"
_EVENT = Column("--event", "redcap_event_name", ("event_name", "visit", "timepoint"))
_INSTANCE = Column("--instance", "redcap_repeat_instance", ("repeat_instance",))
_REFERENCE = re.compile(r"(?P<heading>.+?)(?:@(?P<event>[^@]+?))?(?:#(?P<instance>[0-9]+))?", re.S)
_REDCAP_ARM = re.compile(r"_arm_[0-9]+[a-z]?$|\s*\(Arm [0-9]+:.*\)$")  # raw, and labelled
_MOST_ROWS = 2_000_000


class _Reference(NamedTuple):
    """A column of the file, and the event and the instance whose rows count. None means any."""

    heading: str
    event: str | None = None
    instance: str | None = None


class Match(NamedTuple):
    """A file's values for a trial's participants, and who is on one side only."""

    # A row for each of the trial's ids, in their order, which is blank if the file lacks the id.
    # Read a column by the name that was asked for, with `table.numbers` or `table.categories`, and
    # then call `table.raise_problems`.
    table: Table
    only_in_trial: list[str]
    only_in_file: list[str]
    warnings: list[str]  # on the file and the match; they name some of those on one side only


class PeopleTable(NamedTuple):
    """The columns that were read, with one row for each of the file's ids."""

    ids: list[str]
    table: Table

    def matched_to(self, trial_ids: Sequence[str]) -> Match:
        """Put the rows in the order of the trial's ids. Refuse a file that has none of them."""
        warnings = list(self.table.notes)
        positions = positions_of(trial_ids, self.ids, warnings)
        found = {position for position in positions if position is not None}
        if trial_ids and not found:
            raise BadTable(
                f"no id in the people file is one of the trial's: its column "
                f"{quoted(self.table.headings[ID_OPTION])} has {some_of(self.ids, 3)}, and the "
                f"trial has {some_of(trial_ids, 3)}; name the ids' column with {ID_OPTION}"
            )
        only_in_trial = [
            who for who, position in zip(trial_ids, positions, strict=True) if position is None
        ]
        only_in_file = [who for position, who in enumerate(self.ids) if position not in found]
        warnings += one_side_warnings(only_in_trial, only_in_file)
        return Match(rows_at(self.table, positions), only_in_trial, only_in_file, warnings)


class PeopleFile(TableFile):
    """A file with one row for each person, or with one for each of their events and forms."""

    def __init__(
        self, content: bytes, id_heading: str | None = None, stated: ReadOptions | None = None
    ) -> None:
        usual = () if id_heading else _USUAL_ID_HEADINGS
        self._id = Column(ID_OPTION, id_heading or "participant_id", usual, ID_OPTION)
        super().__init__(content, [self._id], stated)

    def has(self, name: str) -> bool:
        """Whether the file has the column that a name such as `age` or `sbp@week_12` means."""
        heading, event, _ = self._reference(name)
        return self.header.has(heading) and not re.search("[*+]|:(?!.*[)]$)", event or "")

    def has_exactly(self, name: str) -> bool:
        """Whether the name is one column as it is headed, and not a list or product of several."""
        heading, event, _ = self._reference(name)
        is_one_event = self.header.has_exactly(name) or not re.search("[,:*+]", event or "")
        return self.header.has_exactly(heading) and is_one_event

    def read_columns(self, names: Iterable[str]) -> PeopleTable:
        """Read each person's one value of each named column. Refuse a person who has two."""
        references = {name: self._reference(name) for name in names}
        columns = [Column(name, reference.heading) for name, reference in references.items()]
        table = self.read(columns, [_EVENT, _INSTANCE, *self._record_column()], _MOST_ROWS)
        ids = _ids_by_row(table)
        table.raise_problems()
        distinct = list(dict.fromkeys(filter(None, ids)))
        cells: dict[str, list[Cell]] = {}
        for name, reference in references.items():
            by_id = _one_cell_each(table, ids, name, reference)
            cells[name] = [by_id.get(who, "") for who in distinct]
            table.notes += _checkbox_notes(name, cells[name])
            if reference.event or reference.instance:
                table.headings[name] = table.display_names[name] = name
        first_rows = dict(zip(reversed(ids), reversed(table.rows), strict=True))
        rows = [first_rows[who] for who in distinct]
        return PeopleTable(distinct, replace(table, rows=rows, columns=cells))

    def _reference(self, name: str) -> _Reference:
        """Split a name into its heading, event and instance, unless it is a heading as it is."""
        if not self.header.has_exactly(name):
            name = name.removeprefix(PREFIX)
        parts = _REFERENCE.fullmatch(name)
        if self.header.has_exactly(name) or not parts:
            return _Reference(name)
        return _Reference(parts["heading"], parts["event"], parts["instance"])

    def _record_column(self) -> list[Column]:
        """Return, for REDCap's several rows a person, the column of its own record ids."""
        if not self.header.repeat_places:
            return []
        first = next(filter(None, self.header.cells))  # where REDCap puts it, whatever its name
        heading = "record_id" if self.header.has("record_id") else first
        is_event = self.header.cells.index(first) in self.header.repeat_places
        if heading == first and is_event:
            return [self._id._replace(name=_RECORD, identifies=True)]
        return [Column(_RECORD, heading, identifies=True)]


def read_people_file(
    content: bytes,
    names: Iterable[str],
    trial_ids: Sequence[str],
    id_heading: str | None = None,
    stated: ReadOptions | None = None,
) -> Match:
    """Read the named columns of a people file, for the trial's ids and in their order."""
    return PeopleFile(content, id_heading, stated).read_columns(names).matched_to(trial_ids)


def rows_at(table: Table, positions: Sequence[int | None]) -> Table:
    """Return a table of the rows at these positions, with a blank row for each None."""
    return replace(
        table,
        rows=[0 if position is None else table.rows[position] for position in positions],
        columns={
            name: ["" if position is None else cells[position] for position in positions]
            for name, cells in table.columns.items()
        },
        problems=[],
        notes=[],
    )


def _ids_by_row(table: Table) -> list[str]:
    """Return each row's id, or a blank. In REDCap, one of a record's rows may have it for all."""
    ids = table.whole_ids([text or "" for text in table.exact_texts(ID_OPTION)])
    if _RECORD in table.columns:
        records = table.labels(_RECORD)
        id_of_record = {record: who for record, who in zip(records, ids, strict=True) if who}
        ids = [
            who or id_of_record.get(record, "") for record, who in zip(records, ids, strict=True)
        ]
        record_counts = Counter(id_of_record.values())
        if shared := [who for who, count in record_counts.items() if count > 1]:
            raise BadTable(f"several records have the same id: {some_of(shared)}")
    elif _EVENT.name not in table.columns:
        counts = Counter(filter(None, ids))
        if repeated := [who for who, count in counts.items() if count > 1]:
            table.notes.append(
                f"The people file has several rows for {some_of(repeated)}. Each id was taken "
                "for one person."
            )
    if blanks := [row for row, who in zip(table.rows, ids, strict=True) if not who]:
        table.notes.append(
            f"Rows of the people file without an id were left out: {len(blanks):,}, from row "
            f"{blanks[0]}."
        )
    return ids


def _one_cell_each(
    table: Table, ids: list[str], name: str, reference: _Reference
) -> dict[str, Cell]:
    """Return, by id, the one value that a column has in the rows that the reference means."""
    texts = table.categories(name)
    events = _labels_or_blanks(table, _EVENT)
    first_positions: dict[str, int] = {}
    ids_by_event: dict[str, set[str]] = defaultdict(set)
    for position in _positions_meant(table, name, reference):
        who = ids[position]
        if not who or texts[position] is None:
            continue
        first = first_positions.setdefault(who, position)
        if texts[first] != texts[position]:
            raise _two_values(table, name, reference, who, (first, position))
        ids_by_event[_REDCAP_ARM.sub("", events[position])].add(who)
    if all(len(who) < len(first_positions) for who in ids_by_event.values()) and ids_by_event:
        table.notes.append(
            f"{name} comes from different events for different people: {some_of(ids_by_event)}. "
            f"To use one event, write {quoted(f'{name}@{next(iter(ids_by_event))}')}."
        )
    return {who: table.columns[name][position] for who, position in first_positions.items()}


def _positions_meant(table: Table, name: str, reference: _Reference) -> Sequence[int]:
    """Return the positions of the reference's rows. Refuse an event or instance that no row has."""
    positions: Sequence[int] = range(len(table.rows))
    if reference.event:
        events = _labels_or_blanks(table, _EVENT)
        known = list(dict.fromkeys(filter(None, events)))
        # REDCap names an event once for each of its arms, as week_12_arm_1 and week_12_arm_2.
        meant = {
            event
            for event in known
            if normalised_heading(reference.event)
            in (normalised_heading(event), normalised_heading(_REDCAP_ARM.sub("", event)))
        }
        if not meant:
            raise BadTable(
                f"{name}: the people file has no event {quoted(reference.event)}; it has "
                f"{some_of(known) or 'none'}"
            )
        positions = [position for position in positions if events[position] in meant]
    if reference.instance:
        instances = table.whole_ids(_labels_or_blanks(table, _INSTANCE))
        positions = [place for place in positions if instances[place] == reference.instance]
        if not positions:
            raise BadTable(f"{name}: no row of the people file is instance {reference.instance}")
    return positions


def _two_values(
    table: Table, name: str, reference: _Reference, who: str, positions: tuple[int, int]
) -> BadTable:
    """Build the refusal of a person's two values, which says how to name the one that is meant."""
    texts = table.labels(name)
    events = [_REDCAP_ARM.sub("", _labels_or_blanks(table, _EVENT)[place]) for place in positions]
    instances = [_labels_or_blanks(table, _INSTANCE)[place] for place in positions]
    values = " and ".join(
        f"{quoted(texts[place])} in row {table.rows[place]}" for place in positions
    )
    advice = "give each person one value"
    if events[0] != events[1]:
        choices = " or ".join(repr(f"{reference.heading}@{event}") for event in events if event)
        advice = f"name the event, as in {choices}"
    elif instances[0] != instances[1]:
        choices = " or ".join(repr(f"{name}#{instance}") for instance in instances if instance)
        advice = f"name the form's instance, as in {choices}"
    return BadTable(f"in the people file, {name} of {quoted(who)} is {values}; {advice}")


def _labels_or_blanks(table: Table, column: Column) -> list[str]:
    """Return an optional column as text, which is blank in every row if the column is absent."""
    if column.name not in table.columns:
        return [""] * len(table.rows)
    return [text or "" for text in table.categories(column.name)]


def _checkbox_notes(name: str, cells: Collection[Cell]) -> list[str]:
    """Warn that a REDCap checkbox cannot tell a no from a form that nobody filled in."""
    if "Unchecked" not in cells and not re.search("[^_]___[^_]", name):
        return []
    return [
        f"{name} is a checkbox. REDCap saves it as unchecked for someone who was never asked, too, "
        "and that was read as a no."
    ]
