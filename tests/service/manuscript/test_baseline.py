"""The baseline table's figures, and its columns from a people file."""

import csv
import io
from xml.etree import ElementTree

import pytest

from app.service.manuscript.baseline import BaselineCounter
from app.service.manuscript.baseline_files import baseline_csv, baseline_html
from app.service.manuscript.options import ManuscriptOptions, names_in
from app.service.manuscript.people import People, read_people
from app.store.manuscript import Course
from app.tabular.problems import BadTable
from app.trial.protocol.new import check_protocol
from tests.designs import SITE

PLAIN = {"design": "custom", "times_of_day": ["noon"], "reward": {"min": 0, "max": 1}}
BLANK = Course(*[None] * len(Course._fields))._replace(
    phase="active", attributes={}, attributes_amended=False, log_position=0
)


def table(courses, people=None, **keys):
    protocol = check_protocol(PLAIN | keys)
    counter = BaselineCounter(protocol, lambda _position: protocol, people or People())
    for course in courses:
        counter.add(course)
    return counter.baseline()


def of_values(values, name="x"):
    by_id = {str(number): value for number, value in enumerate(values)}
    return table([BLANK._replace(id=who) for who in by_id], People(columns={name: by_id}))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1.0, 2.0, 3.0, 4.0], {"Mean (SD)": "2.5 (1.3)", "Median (IQR)": "2.5 (1.8 to 3.3)"}),
        ([5.0, None], {"Mean (SD)": "5.0 (–)", "Median (IQR)": "5.0 (5.0 to 5.0)", "Missing": "1"}),
        ([-0.01, 0.01], {"Mean (SD)": "0.000 (0.014)", "Median (IQR)": "0.000 (−0.005 to 0.005)"}),
        ([4e3, 8e3], {"Mean (SD)": "6,000 (2,828)", "Median (IQR)": "6,000 (5,000 to 7,000)"}),
        ([1.0] + [0.0] * 15, {"No (0)": "15 (93.8)", "Yes (1)": "1 (6.3)"}),
        (["10", "9", None], {"9": "1 (50.0)", "10": "1 (50.0)", "Missing": "1"}),
        ([None, None], {"Missing": "2"}),
    ],
)
def test_a_column_is_summarised_as_its_kind_needs(values, expected):
    assert [(row.label, row.cells[0]) for row in of_values(values).rows] == list(expected.items())


def test_a_default_is_missing_but_its_stratum_is_listed():
    given = [{"site": "south"}, {"site": "north"}, {}]
    courses = [BLANK._replace(arm="a", attributes=attributes) for attributes in given]
    baseline = table(courses, state=SITE, stratify_by=["site"], arms={"a": {}, "b": {}})
    assert [(row.characteristic[:4], row.label, row.cells[0]) for row in baseline.rows] == [
        ("Site", "north", "1 (50.0)"),
        ("Site", "south", "1 (50.0)"),
        ("Site", "Missing", "1"),
        ("Stra", "north", "2 (66.7)"),
        ("Stra", "south", "1 (33.3)"),
    ]


def test_users_text_stays_text_in_a_spreadsheet_and_a_page():
    baseline = of_values(["=1+1", "<img src=x>"], name="@cmd")
    rows = list(csv.reader(io.StringIO(baseline_csv(baseline))))
    assert ["'@cmd", "'=1+1", "n (%)", "1 (50.0)"] in rows
    page = baseline_html(baseline)
    cells = ElementTree.fromstring(page[page.index("<body") : page.index("</html")]).iter("td")
    assert "<img src=x>" in [cell.text for cell in cells]


def test_a_column_of_names_is_refused_without_quoting_any():
    ids = [f"p{number}" for number in range(40)]
    content = "id,name\n" + "".join(f"{who},Name of {who}\n" for who in ids)
    with pytest.raises(BadTable, match="name has 40 different values") as refused:
        read_people(content.encode(), ManuscriptOptions(columns=["name"]), ids)
    assert "Name of" not in refused.value.detail


def test_a_yes_or_no_is_an_outcome_and_a_missing_code_is_none():
    content = b"id;controlled;bmi\na;Yes;27,5\nb;No;-99\nc;;30\n"
    options = ManuscriptOptions(outcome="controlled", columns=["bmi"], missing=["-99"])
    people = read_people(content, options, ["a", "b", "c", "d"])
    assert people.with_outcome == {"a", "b"}
    assert people.columns == {"bmi": {"a": 27.5, "b": None, "c": 30, "d": None}}


def test_a_likely_missing_code_and_a_second_spelling_get_warnings():
    content = b"id,sex,age,sbp\na,Female,50,999\nb,female,61,130\nc,Male,-99,141\n"
    options = ManuscriptOptions(outcome="sbp", columns=["sex", "age"])
    spelling, age, outcome = read_people(content, options, ["a", "b", "c"]).warnings
    assert "'Female' and 'female' are two categories" in spelling
    assert "--missing -99" in age
    assert "--missing 999" in outcome


def test_a_heading_with_a_comma_goes_in_quotes():
    assert names_in('age, "Weight, kg",C(race)\r\nsex,') == ["age", "Weight, kg", "C(race)", "sex"]


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("sbp@baseline", "SBP at baseline"),
        ("Systolic BP (mmHg)@Baseline", "Systolic BP (mmHg) at baseline"),
        ("people.years_smoked", "Years smoked"),
    ],
)
def test_a_column_gets_a_readable_title(name, title):
    assert of_values([2.0, 3.0], name).rows[0].characteristic == title


def test_answers_keep_their_words_and_namesakes_get_their_sources():
    options = ManuscriptOptions(columns=["site"])
    people = read_people(b"id,site\na,Yes\nb,No\n", options, ["a", "b"])

    rows = table([BLANK._replace(id=who) for who in "ab"], people, state=SITE).rows

    assert rows[0].characteristic == "Site, as given at enrolment"
    assert [(row.characteristic, row.label) for row in rows[-2:]] == [
        ("Site, from the study's own table", answer) for answer in ("No", "Yes")
    ]
