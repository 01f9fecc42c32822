"""Long tables, which are read a part at a time, and their moments."""

import io
from datetime import UTC, datetime

import pytest

from app.tabular import decoding, parts, reader
from app.tabular.moments import read_moment
from app.tabular.parts import TableInParts
from app.tabular.problems import BadTable
from app.tabular.reader import ReadOptions

EIGHT_PM = datetime(2027, 1, 14, 20, tzinfo=UTC).timestamp()


@pytest.fixture(autouse=True)
def every_file_is_long(monkeypatch):
    monkeypatch.setattr(reader, "_BYTES_READ_WHOLE", 16)
    monkeypatch.setattr(decoding, "_PIECE_BYTES", 100)
    monkeypatch.setattr(parts, "_ROWS_IN_A_PART", 3)


def read(content, max_rows=100, **stated):
    """Each row's number, moment and value; and the problems."""
    file = io.BytesIO(content.encode() if isinstance(content, str) else content)
    table = TableInParts(file, ["time", "value"], ["date"], ReadOptions(**stated), None, max_rows)
    rows, problems = [], []
    for part in table:
        moments, values = table.moments(part, "time", "date"), table.numbers(part, "value")
        rows += zip(part.rows, moments, values, strict=True)
        problems += map(str, part.problems)
    return rows, problems


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_long_text_is_read_whatever_its_pieces_cut_through(encoding, line_end):
    rows = [f'2027-01-14 20:00;{number};"é é\né"' for number in range(40)]
    text = "\n".join(["My export", "time;value;note", *rows]).replace("\n", line_end)

    expected = [(number + 3, (EIGHT_PM, False), number) for number in range(40)]
    assert read(text.encode(encoding)) == (expected, [])


def test_a_later_part_settles_the_order_and_the_mark_of_an_earlier_one():
    rows, problems = read("time;value\n" + "02/01/2027 20:00;1,234\n" * 7 + "14/01/2027 20:00;0,5")

    assert (rows[0], problems) == ((2, (EIGHT_PM - 12 * 86_400, False), 1.234), [])


def test_a_later_part_cannot_change_them():
    _, problems = read("time;value\n" + "14/01/2027 20:00;0,5\n" * 3 + "01/14/2027 20:00;0.5")

    assert problems == [
        "row 5, column time: '01/14/2027 20:00' is no date with the day first, "
        "as the column has it",
        "row 5, column value: '0.5' is not a number with a decimal comma",
    ]


def test_what_no_part_settles_is_not_guessed():
    _, problems = read("time;value\n" + "02/01/2027 20:00;1,234\n" * 4)

    assert len(problems) == 8
    assert "state the date order" in problems[0]
    assert "state the decimal mark" in problems[-1]


def test_a_time_of_day_takes_its_date_from_another_column():
    assert read("date,time,value\n2027-01-14,8:00 PM,1")[0] == [(2, (EIGHT_PM, False), 1)]


@pytest.mark.parametrize(
    ("ending", "options", "cause"),
    [
        (b"\xe9,1\n", {}, "line 22 is not valid utf-8"),
        (b"\x00,1\n", {}, "line 22 holds a NUL"),
        (b'"x,1\n', {}, "row 22: a quote is not closed"),
        (b"", {"max_rows": 19}, "more than 19 rows"),
        (b"", {"encoding": "hex"}, "not a known encoding"),
    ],
)
def test_a_long_file_is_refused_with_its_cause(ending, options, cause):
    with pytest.raises(BadTable, match=cause):
        read(b"time,value\n" + b"2027-01-14 20:00,1\n" * 20 + ending, **options)


@pytest.mark.parametrize(
    ("cell", "is_in_utc"),
    [
        ("2027-01-14T20:00:00.000Z", True),
        ("2027-01-14 15:00:00 -0500", True),
        ("2027-01-15 01:30 GMT+5:30", True),
        ("2027-01-15 01:30 +530", True),
        ("2027-01-14 20:00:00 UTC", True),
        ("Thu, 14 Jan 2027 21:00:00 +01", True),
        (str(int(EIGHT_PM)), True),
        (EIGHT_PM * 1_000, True),
        ("1/14/2027 8:00:00 PM", False),
        ("Jan 14, 2027 at 8:00 p.m.", False),
        ("14JAN2027:20:00:00", False),
        (datetime.fromisoformat("2027-01-14 19:59:59.999"), False),
    ],
)
def test_a_moment_is_read_in_its_usual_spellings(cell, is_in_utc):
    assert read_moment(cell, ["dmy", "mdy"]) == (EIGHT_PM, is_in_utc)


@pytest.mark.parametrize(
    "cell",
    [
        "", "2027-01-14", "20:00", "2027-01-14-05:00", "2027-01-14 25:00", "2027-02-30 20:00",
        "2027-01-14 20:00 EST", "2027-01-14T20:00+20:00", "1970-01-01 00:00", 46401.8,
    ],
)  # fmt: skip
def test_anything_else_is_no_moment(cell):
    with pytest.raises(ValueError, match=r"^(is|has) "):
        read_moment(cell, ["dmy", "mdy"])
