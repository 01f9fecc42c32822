"""Which columns of a people file may be published."""

import pytest

from app.analysis.people_file import PeopleFile
from app.service.archive.people import PeopleRequest, people_columns
from app.tabular.problems import BadTable


def columns_of(*cells, heading="x"):
    lines = [f'{number:03},"{cell}"' for number, cell in enumerate(cells)]
    table = PeopleFile("\n".join([f"record_id,{heading}", *lines]).encode()).read_columns([heading])
    new_ids = {f"{number:03}": f"p{number}" for number in range(len(cells))}
    return people_columns(PeopleRequest(table, [heading]), new_ids)


@pytest.mark.parametrize(
    "cell",
    [
        *("2031-03-06", "6.3.2031", "03/06/31", "20310306", "06mar2031", "March 6, 2031"),
        *("6 Mar 2031", "14:30", "someone@example.org", "+12025550101", "(202) 555-0101"),
    ],
)
def test_one_date_or_contact_refuses_the_column(cell):
    with pytest.raises(BadTable, match="dates, times or contact details"):
        columns_of("", "", cell)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["131.5", "-2", "NA"], [131.5, -2, None]),
        (["Yes", "No", ""], [1, 0, None]),
        (["married", "1000-2000 a month"] * 2, ["married", "1000-2000 a month"] * 2),
    ],
)
def test_measurements_answers_and_categories_go_in(cells, values):
    assert [value for (value,) in columns_of(*cells).values.values()] == values


def test_a_stray_remark_among_categories_is_named():
    (warning,) = columns_of(*["female", "male"] * 4, "ask her sister").warnings

    assert "only one person has 'ask her sister'" in warning


@pytest.mark.parametrize(
    "heading",
    [
        "mrn",
        "MRN",
        "PatientMRN",
        "Medical record no.",
        "ssn",
        "NHS number",
        "zip_code",
        "Postcode",
        "dob",
    ],
)
def test_the_heading_of_an_identifier_refuses_the_column(heading):
    with pytest.raises(BadTable, match="heading of an identifier"):
        columns_of("21", "22", "22", heading=heading)


def test_long_numbers_are_refused_if_everyone_has_their_own():
    numbers = [f"{28_944 * number:07}" for number in range(1, 8)]

    with pytest.raises(BadTable, match="different long number for everyone"):
        columns_of(*numbers)
    assert columns_of(*numbers, numbers[0]).names
    assert columns_of(*(number[2:] for number in numbers), heading="dobutamine").names
    assert columns_of("Yes", "No", heading="mrn_checked").names
