"""Which columns of a people file may be published."""

import pytest

from app.analysis.people_file import PeopleFile
from app.service.archive.people import PeopleRequest, people_columns
from app.tabular.problems import BadTable


def columns_of(*cells):
    lines = [f'{number:03},"{cell}"' for number, cell in enumerate(cells)]
    table = PeopleFile("\n".join(["record_id,x", *lines]).encode()).read_columns(["x"])
    new_ids = {f"{number:03}": f"p{number}" for number in range(len(cells))}
    return people_columns(PeopleRequest(table, ["x"]), new_ids)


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
