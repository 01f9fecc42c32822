"""A table of facts about people, as REDCap and spreadsheets save it."""

import random

import pytest

from app.analysis.people_file import read_people_file
from app.tabular.problems import BadTable

RAW = b"""\xef\xbb\xbfrecord_id,redcap_event_name,redcap_repeat_instrument,redcap_repeat_instance,\
sex,sbp,dose
a,baseline_arm_1,,,F,150,
a,week_12_arm_1,,,,140,
a,week_12_arm_1,drugs,1,,,5
a,week_12_arm_1,drugs,2,,,10
b,baseline_arm_2,,,M,160,
b,week_12_arm_2,,,,155,
c,baseline_arm_1,,,F,170,
"""
LABELLED = b"""Record ID,Event Name,Study code,"Systolic (mmHg), seated",Controlled?,Drug (choice=A)
1,Baseline (Arm 1: All),a,150,,Checked
1,Week 12 (Arm 1: All),,140,Yes,
2,Baseline (Arm 1: All),,120,,Unchecked
3,Baseline (Arm 1: All),b,160,,Unchecked
3,Week 12 (Arm 1: All),,155,No,
"""


def test_one_column_gives_a_value_at_each_event() -> None:
    names = ["sex", "sbp@baseline", "sbp@week_12", "dose#2"]
    match = read_people_file(RAW, names, ["c", "b", "a", "d"])
    assert match.table.categories("sex") == ["F", "M", "F", None]
    assert match.table.numbers("sbp@baseline") == [170, 160, 150, None]
    assert match.table.numbers("sbp@week_12") == [None, 155, 140, None]
    assert match.table.numbers("dose#2") == [None, None, 10, None]
    assert match.warnings == ["In the trial, but not in the people file (1): 'd'."]


def test_a_record_without_a_study_code_is_not_taken_for_the_one_above() -> None:
    names = ["Systolic (mmHg), seated@Baseline", "Controlled?", "Drug (choice=A)"]
    match = read_people_file(LABELLED, names, ["a", "b"], "Study code")
    assert list(map(match.table.numbers, names)) == [[150, 160], [1, 0], [1, 0]]
    assert "without an id were left out: 1, from row 4" in match.warnings[0]
    assert "is a checkbox" in match.warnings[1]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("sbp", "name the event, as in 'sbp@baseline' or 'sbp@week_12'"),
        ("dose", "name the form's instance, as in 'dose#1' or 'dose#2'"),
        ("sbp@week_6", "no event 'week_6'; it has 'baseline_arm_1', "),
        ("dose#3", "no row of the people file is instance 3"),
        ("weight", "no header row has the column weight"),
    ],
)
def test_an_unclear_column_is_refused(name: str, words: str) -> None:
    with pytest.raises(BadTable, match=words):
        read_people_file(RAW, [name], ["a"])


def test_values_from_different_events_are_pointed_out() -> None:
    content = b"record_id,redcap_event_name,sbp\na,week_12_arm_1,140\nb,early_exit_arm_1,150\n"
    assert "different events" in read_people_file(content, ["sbp"], ["a", "b"]).warnings[0]


def test_ids_that_lost_their_zeros_are_matched_aloud() -> None:
    match = read_people_file(b"id,y\n7,1\n120,2\np1,3\n", ["y"], ["007", "120", "P1"])
    assert match.table.numbers("y") == [1, 2, None]
    assert "'7' was taken for the trial's '007'" in match.warnings[0]
    assert (match.only_in_trial, match.only_in_file) == (["P1"], ["p1"])
    assert match.warnings[-1] == "Is 'p1' the trial's 'P1'? They were not matched."


@pytest.mark.parametrize(
    ("content", "ids", "words"),
    [
        (b"id,y\n7,1\n", ["7", "007"], "could be any of the trial's '7', '007'"),
        (b"id,y\n7,1\n07,2\n", ["007"], "could each be '007'"),
        (b"id,y\n7,1\n7,2\n", ["7"], "'1' in row 2 and '2' in row 3"),
        (b"id,y\n1.23E+11,1\n", ["123000000001"], "was rounded by a spreadsheet"),
        (
            b"record_id,redcap_event_name,participant_id,y\n1,base,a,\n2,base,a,5\n",
            ["a"],
            "several records have the same id: 'a'",
        ),
        (b"id,y\n1,1\n", ["a"], "name the ids' column with --people-id"),
    ],
)
def test_an_unclear_id_is_refused(content: bytes, ids: list[str], words: str) -> None:
    with pytest.raises(BadTable, match=words):
        read_people_file(content, ["y"], ids)


def test_nobody_gets_the_value_of_another() -> None:
    rng = random.Random(1)
    matched = 0
    for _ in range(60):
        ids = list({str(rng.randrange(12)).zfill(rng.choice((1, 3))) for _ in range(4)})
        ids.sort()
        spell = rng.choice((str, int))
        listed = rng.sample(range(len(ids)), rng.randint(1, len(ids)))
        content = "id,y\n" + "".join(f"{spell(ids[number])},{number}\n" for number in listed)
        try:
            values = read_people_file(content.encode(), ["y"], ids).table.numbers("y")
        except BadTable:
            assert len(set(map(int, ids))) < len(ids)
            continue
        matched += 1
        assert values == [number if number in listed else None for number in range(len(ids))]
    assert matched > 40
