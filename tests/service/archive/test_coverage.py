"""A change to any file or column of an archive is found, or its name is among the unchecked."""

import json
import re
from collections import Counter
from random import Random

import pytest

from app.service.archive.coverage import IN_PART, ONLY_THE_DIGEST
from app.service.archive.verify.files import DamagedArchive
from tests.archives import forging, make_checksums_again, replayed, rows_of
from tests.service.archive.test_replay import assert_found, other_than

LINE = re.compile(rf"(?:{ONLY_THE_DIGEST}|{IN_PART})(?:, in (\S+))?: (.+)\.")
RECORDS = ["participants.csv", "draws.csv", "rewards.csv", "exclusions.csv"]


@pytest.fixture(scope="module")
def findings(marked):
    return replayed(marked.folder)[1]


def unchecked(findings, file=None):
    """The columns of a file that the replay does not vouch for; with no file, the files."""
    lines = filter(None, map(LINE.fullmatch, findings.limits))
    return {name for line in lines if line[1] == file for name in line[2].split(", ")}


def is_noticed(folder):
    try:
        return bool(replayed(folder)[0])
    except DamagedArchive:
        return True


def test_every_file_is_read_by_column_or_is_named_and_the_readme_says_the_same(marked, findings):
    files = {path.name for path in marked.folder.iterdir()}
    by_column = {*RECORDS, "decisions.csv", "plans.csv", "policies.jsonl"}
    readme = (marked.folder / "README.md").read_text()

    assert unchecked(findings) == files - by_column - {"SHA256SUMS"}
    assert [line for line in findings.limits if LINE.fullmatch(line) and line not in readme] == []
    assert "only the digest vouches for a primary outcome" in readme
    assert findings.verdict == "What could be checked matches"
    assert findings.checked["checksums"] == len(files) - 1


def test_a_file_that_the_replay_does_not_know_is_named(copy):
    (copy / "results.csv").touch()
    make_checksums_again(copy)

    assert "results.csv" in unchecked(replayed(copy)[1])


def test_no_cell_of_the_decisions_can_change_unless_its_column_is_named(copy, findings):
    rng = Random(0)
    with forging(copy, "decisions.csv") as rows:
        columns = sorted(rows[0].keys() - unchecked(findings, "decisions.csv"))
        columns = [name for name in columns if name not in ("participant_id", "index")]
        for row in rows:
            row.update({name: other_than(row[name], rng) for name in columns})

    found = (re.search(r"point \d+, (.+) in decisions.csv", text) for text in replayed(copy)[0])

    assert "stage_später_applies" in columns
    assert Counter(match[1] for match in found if match) == dict.fromkeys(columns, len(rows))


@pytest.mark.slow
@pytest.mark.parametrize("file", ["decisions.csv", *RECORDS])
def test_no_cell_of_the_records_can_change_unless_its_column_is_named(copy, findings, file):
    rng = Random(0)
    honest = rows_of(copy / file)
    columns = ["participant_id", "index"] if file == "decisions.csv" else honest[0]
    for column in sorted(set(columns) - unchecked(findings, file)):
        with forging(copy, file) as rows:
            rows[:] = map(dict, honest)
            row = rng.choice(rows)
            others = sorted({other[column] for other in rows} - {row[column]})
            row[column] = rng.choice(others or ["x"])

        assert is_noticed(copy), column


def test_no_field_of_a_policy_can_change_unless_it_is_named(copy, findings):
    path = copy / "policies.jsonl"
    *earlier, last = map(json.loads, path.read_text().splitlines())
    changes = {"component": "walk!", "version": 99, "terms": last["terms"][::-1]}

    assert last.keys() - unchecked(findings, path.name) == changes.keys()
    for field, value in changes.items():
        lines = [*earlier, last | {field: value}]
        path.write_text("".join(json.dumps(line) + "\n" for line in lines))
        make_checksums_again(copy)
        assert is_noticed(copy), field


def test_a_persons_constants_cannot_change_in_one_row_nor_their_drawn_arm_in_all(copy):
    columns = "arm_drawn", "allocation_period", "stage_später_drawn", "stage_später_period"
    with forging(copy, "decisions.csv") as rows:
        changed = next(row for row in rows if row["stage_später"])
        changed.update(dict.fromkeys(columns, "0"))
        for row in rows:
            if row["arm"] == "coin" and row["participant_id"] != changed["participant_id"]:
                row["arm_drawn"] = "0"

    found = " ".join(replayed(copy)[0])

    assert [name for name in columns if f"{name} in decisions.csv" not in found] == []
    assert "not randomised' of the arm 'coin' in consort.csv" in found


@pytest.mark.parametrize(
    ("file", "words"), [("consort.csv", "Analysed for"), ("baseline.csv", "Participants")]
)
def test_an_arms_count_cannot_change(copy, file, words):
    text = (copy / file).read_text(encoding="utf-8")
    (copy / file).write_text(re.sub(rf"({words}.*,)\d+\n", r"\g<1>99\n", text), encoding="utf-8")
    make_checksums_again(copy)

    assert_found(copy, f"in {file}: stored")
