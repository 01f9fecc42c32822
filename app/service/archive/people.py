"""Columns from a people file, such as the primary outcome, as they go into an archive."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from app.analysis.people_file import ID_OPTION, PeopleFile, PeopleTable
from app.analysis.terms import spelling_warnings
from app.service.manuscript.options import PeopleOptions
from app.service.manuscript.people import People, check_file_is_used, columns_in, people_in
from app.tabular.numbers import YES_OR_NO
from app.tabular.problems import BadTable, quoted
from app.tabular.table import Table
from app.tabular.writer import csv_line

_MOST_CATEGORIES = 20
_LONGEST_CATEGORY = 60
_MOST_ALONE = 0.5  # if a larger share of the values are one person's only, the words are names
_FEWEST_TO_JUDGE = 4
_DATE_OR_CONTACT = re.compile(
    r"""\d{1,4}([-/.])\d{1,2}\1\d{2,4}          # a date in numbers
    | \b(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?
        |oct(ober)?|nov(ember)?|dec(ember)?)\W+\d
    | \d{2}[a-z]{3}\d{4}                        # as Stata and SAS write one
    | ^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d$       # one without separators
    | \d{1,2}:\d\d                              # a time
    | \S@\S                                     # an e-mail address
    | ^\+?\d{10,}(\.0)?$ | \d{3}\D{1,2}\d{3}\D\d{4}  # a phone's number
    """,
    re.VERBOSE | re.IGNORECASE,
)
_IDENTIFYING_HEADING = re.compile(
    r"""\b(mrn | medical\ ?rec(ord)? | ssn | social\ ?security | nhs | passport | initials
        | (hospital|chart|insurance|member|medicare|medicaid|licen[cs]e|account|national|patient)
            \ ?(number|num|no|id)
        | zip(\ ?code)? | post(al)?\ ?code | address | latitude | longitude
        | dob | date\ of\ birth | birth\ ?(date|day)
        | (first|last|given|family|full|middle|sur|fore)\ ?name)\b
    | ^(name | e\ ?mail | (tele)?phone(\ ?(number|no))?)$
    """,
    re.VERBOSE,
)
_LONG_NUMBER = re.compile(r"\d{6,}(\.0+)?")

Value = float | str | None


class PeopleRequest(NamedTuple):
    """The columns of a people file that are to go in, and the primary analysis among them."""

    table: PeopleTable
    columns: Sequence[str]
    outcome: str | None = None
    controls: Sequence[str] = ()
    categories: Sequence[str] = ()  # the columns whose numbers are codes


class PeopleColumns(NamedTuple):
    """The chosen columns' values for everyone who is analysed."""

    names: Sequence[str] = ()
    values: Mapping[str, Sequence[Value]] = {}  # by new id, in the order of the names
    outcome: str | None = None
    controls: Sequence[str] = ()
    categories: Sequence[str] = ()  # the controls whose numbers are codes
    warnings: Sequence[str] = ()  # they may name old ids, so they stay out of the archive
    for_manuscript: People = People()

    def lines(self) -> Iterator[str]:
        """Yield the lines of people.csv."""
        yield csv_line(["participant_id", *self.names])
        for new_id, values in self.values.items():
            yield csv_line([new_id, *values])

    def is_yes_or_no(self, name: str) -> bool:
        """Whether a column has only 0, 1 and blanks."""
        position = self.names.index(name)
        return {values[position] for values in self.values.values()} <= {0, 1, None}


def people_request(file: PeopleFile, options: PeopleOptions) -> PeopleRequest:
    """Read the columns of a people file that the options name."""
    is_categories = columns_in([*options.controls, *options.columns])
    names = list(dict.fromkeys(filter(None, [options.outcome, *is_categories])))
    return PeopleRequest(
        table=file.read_columns(names),
        columns=names,
        outcome=options.outcome,
        controls=list(columns_in(options.controls)),
        categories=[name for name, is_coded in is_categories.items() if is_coded],
    )


def uploaded_request(content: bytes | None, options: PeopleOptions) -> PeopleRequest | None:
    """Read those columns of an upload, or return None if there is neither a file nor a column."""
    check_file_is_used(content is not None, options)
    if content is None:
        return None
    return people_request(PeopleFile(content, options.people_id, options.read_options()), options)


def people_columns(request: PeopleRequest, new_ids: Mapping[str, str]) -> PeopleColumns:
    """Match the file to these participants. Refuse a column of ids, dates, contacts or prose."""
    match = request.table.matched_to(list(new_ids))
    table = match.table
    columns = []
    warnings = list(match.warnings)
    for name in request.columns:
        _check_publishable(table, name)
        columns.append(_values_of(table, name, must_be_numbers=name == request.outcome))
        warnings += _doubts_about(name, columns[-1])
    # Only the controls are known to have been measured at baseline.
    controls = {name: name in request.categories for name in request.controls}
    for_manuscript = people_in(table, list(new_ids), request.outcome, controls, controls)
    return PeopleColumns(
        names=request.columns,
        values=dict(zip(new_ids.values(), zip(*columns, strict=True), strict=True)),
        outcome=request.outcome,
        controls=request.controls,
        categories=[name for name, is_coded in controls.items() if is_coded],
        warnings=[*warnings, *for_manuscript.warnings],
        for_manuscript=for_manuscript,
    )


def _values_of(table: Table, name: str, must_be_numbers: bool) -> Sequence[Value]:
    """Return a column as categories or as numbers, as `rebandit analyze` would take it."""
    if table.is_text(name) and not must_be_numbers:
        return table.categories(name)
    return [
        int(number) if number is not None and number.is_integer() else number
        for number in (cell if cell is None else float(cell) for cell in table.numbers(name))
    ]


def _doubts_about(name: str, values: Sequence[Value]) -> list[str]:
    """Warn of second spellings, and of words that one person has, which may be a stray remark."""
    counts = Counter(value for value in values if isinstance(value, str))
    doubts = spelling_warnings(name, counts)
    if single := [quoted(text) for text, count in counts.items() if count == 1]:
        doubts.append(
            f"In {name}, only one person has {', '.join(single)}. Check that this is a category "
            "that may be published."
        )
    return doubts


def _check_publishable(table: Table, name: str) -> None:
    """Refuse a column that would undo what the archive leaves out."""
    texts = list(filter(None, table.categories(name)))
    distinct = set(texts)
    has_dates = any(isinstance(cell, datetime) for cell in table.columns[name])
    are_mostly_unique = len(distinct) > max(_MOST_ALONE * len(texts), _FEWEST_TO_JUDGE)
    is_prose = len(distinct) > _MOST_CATEGORIES or any(
        len(text) > _LONGEST_CATEGORY for text in distinct
    )
    is_yes_or_no = all(text.lower() in ("0", "1", *YES_OR_NO) for text in distinct)
    are_serial_numbers = len(distinct) == len(texts) > _FEWEST_TO_JUDGE and all(
        map(_LONG_NUMBER.fullmatch, texts)
    )
    if table.headings[name] == table.headings[ID_OPTION] or name == "participant_id":
        cause = "is the participants' id"
    elif has_dates or any(map(_DATE_OR_CONTACT.search, distinct)):
        cause = "seems to hold dates, times or contact details; give a date as a study day"
    elif _IDENTIFYING_HEADING.search(_words_of(table.headings[name])) and not is_yes_or_no:
        cause = "has the heading of an identifier; if it holds none, rename the column"
    elif are_serial_numbers:
        cause = (
            "has a different long number for everyone, as an identifier has; give a measurement "
            "in larger units, such as thousands"
        )
    elif table.is_text(name) and (is_prose or are_mostly_unique):
        cause = "seems to hold names or free text; code it as numbers, or as a few categories"
    else:
        return
    raise BadTable(f"the column {quoted(name)} cannot go into an archive: it {cause}")


def _words_of(heading: str) -> str:
    """Return a heading's words in lower case, without its event: `PatientMRN@v1` has two."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", heading.partition("@")[0])
    return " ".join(re.findall("[a-z]+", spaced.lower()))
