import io
import zipfile
from contextlib import suppress
from datetime import date, datetime

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.tabular.problems import BadTable
from app.tabular.reader import ReadOptions, read_table

NAMES = ["id", "start_date", "dose"]
CLEAN = "id,start_date,dose\n007,2027-01-04,1.5\nZoë,2027-01-25,1200.25\n"
EXPECTED = (["007", "Zoë"], [date(2027, 1, 4), date(2027, 1, 25)], [1.5, 1200.25])


def read(content, order=None, **stated):
    content = content.encode() if isinstance(content, str) else content
    table = read_table(content, NAMES, stated=ReadOptions(**stated), max_rows=1_000)
    columns = table.exact_texts("id"), table.dates("start_date", order), table.numbers("dose")
    table.raise_problems()
    return columns


def workbook(*sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline):
    assert read(CLEAN.replace("\n", newline).encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "ID;Start Date;Dose\n007;04.01.2027;1,5\nZoë;25.01.2027;1.200,25",
        'My "roster, 2027\n\n dose ,x,START-DATE, Id\n'
        '1.5,,1/4/27,007\n,,,\n"1,200.25",,1/25/27,Zoë\n',
        'sep=|\nid|startDate|dose\n="007"|Jan 4, 2027|150%\n Zoë |25-Jan-27|1 200.25|\n',
        "id\tstart_date\tdose\n007\t2027/1/4 00:00\t15e-1\n"
        "id\tstart_date\tdose\nZoë\t46412\t1200.25",
        "id  start_date dose\n007 20270104   1.5\nZoë 2027年1月25日 1200.25\n",
    ],
)
def test_dialects(text):
    assert read(text) == EXPECTED


def test_a_workbook_is_read_from_the_sheet_that_holds_the_table():
    rows = [["Title"], [], NAMES, ["007", datetime(2027, 1, 4), 1.5]]  # noqa: DTZ001
    rows += [["Zoë", "25 January 2027", "1200,25"]]

    assert read(workbook([["notes"]], rows)) == EXPECTED
    with pytest.raises(BadTable, match="state the sheet"):
        read(workbook(rows, rows))
    assert read(workbook(rows[:4], rows), sheet="Sheet2") == EXPECTED


@pytest.mark.parametrize(
    ("row", "stated", "value"),
    [
        (b"a;03/04/2027;1", {"order": "mdy"}, date(2027, 3, 4)),
        (b"a;2027-01-04;1,234", {"decimal": "comma"}, 1.234),
        ("Иван;2027-01-04;1".encode("cp1251"), {"encoding": "cp1251"}, "Иван"),
    ],
)
def test_what_is_ambiguous_is_refused_until_it_is_stated(row, stated, value):
    content = b"id;start_date;dose\n" + row

    with pytest.raises(BadTable, match=r"row 2, column .* state"):
        read(content)
    assert [value] in read(content, **stated)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("id,dose\n1,2", "no header row has the column start_date"),
        ("id,start_date,dose\n", "no rows"),
        ("id,ID ,start_date,Dose,DOSE\n1,1,2027-01-04,1,1", "row 1, column dose: .* twice"),
        (CLEAN + "a,2027-01-04,1,5", "row 4: it has 4 cells"),
        (CLEAN + "a,2027-01", "row 4: it has 2 cells"),
        (CLEAN + 'a,2027-01-04,"1\nb,2027-01-04,1', "row 4: a quote is not closed"),
        (CLEAN + "a,2027-02-30,x", "row 4, column start_date: .*; row 4, column dose: 'x'"),
        (CLEAN + "a,2027-01-04,1e999", "not a number"),
        (CLEAN + 'a,2027-01-04,"1,5"', "row 4, column dose: .* decimal point"),
        (CLEAN + "a,13/01/2027,1\nb,14/01/2027,1\nc,01/15/2027,1", "row 6, .* day first"),
        (CLEAN + "a,2027-01-04T23:00:00Z,1", "local date"),
        (CLEAN + "1.23457E+17,2027-01-04,1", "rounded by a spreadsheet"),
        (CLEAN + "a\0b,2027-01-04,1", "line 4 holds a NUL"),
        (CLEAN + "a,2027-01-04,1\n" * 999, "more than 1,000 rows"),
        (b"PK\x03\x04 cut off", "not a whole"),
        (b"\xd0\xcf\x11\xe0", "xls"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_a_broken_table_names_the_place_and_cause(content, cause):
    with pytest.raises(BadTable, match=cause):
        read(content)


@pytest.mark.parametrize(("mebibytes", "cause"), [(70, "unpacks to more"), (3, "a part of")])
def test_a_workbook_that_inflates_hugely_is_refused_unopened(mebibytes, cause):
    content = io.BytesIO(workbook([NAMES]))
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(mebibytes * 2**20))

    with pytest.raises(BadTable, match=cause):
        read(content.getvalue())


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_every_float_survives(value, mark):
    text = (
        f"id;start_date;dose\na;2027-01-04;0{mark}5\nb;2027-01-04;{repr(value).replace('.', mark)}"
    )

    assert read(text)[2] == [0.5, value]


@given(
    st.dates(date(2000, 1, 1), date(2099, 12, 31)),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%A, %B %d, %Y", "%d-%b-%y"]),
)
def test_a_date_is_read_right_or_refused(day, spelling):
    def column(*days):
        return "id;start_date;dose\n" + "".join(f"a;{d.strftime(spelling)};1\n" for d in days)

    with suppress(BadTable):
        assert read(column(day))[1] == [day]
    assert read(column(day, date(2027, 1, 31)))[1][0] == day


@given(
    st.sampled_from([CLEAN.encode(), CLEAN.encode("utf-16"), workbook([NAMES, ["a", 1, 2]])]),
    st.data(),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(content, data):
    damaged = bytearray(content)
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(damaged) - 1))
        damaged[at : at + 1] = data.draw(
            st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b";"])
        )

    try:
        ids, days, doses = read(bytes(damaged))
    except BadTable as error:
        cause = error.detail
        assert cause.encode()
    else:
        assert len(ids) == len(days) == len(doses) > 0


@pytest.mark.parametrize(
    ("shown_as", "value"),
    [
        ("%dM_d,_CY", 24_475),
        ("%tdCCYY-NN-DD", 24_475),
        ("%tcMonth_dd,_CCYY_HH:MM", 24_475.5 * 864e5),
    ],
)
def test_statas_dates_count_from_1960_in_any_format(tmp_path, shown_as, value):
    days = pd.DataFrame({"start": [float(value)]})
    pyreadstat.write_dta(days, path := tmp_path / "days.dta", variable_format={"start": shown_as})

    assert read_table(path.read_bytes(), ["start"]).dates("start") == [date(2027, 1, 4)]


def test_a_statistics_files_plain_number_is_not_taken_for_a_spreadsheets_date(tmp_path):
    pyreadstat.write_dta(pd.DataFrame({"start": [24_475.0]}), path := tmp_path / "days.dta")
    table = read_table(path.read_bytes(), ["start"])

    assert table.dates("start") == [None]
    assert "give it a date format" in table.problems[0].cause
