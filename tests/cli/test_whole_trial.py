"""The page on a whole trial, command by command, with fewer people and days."""

import re
import shutil
from pathlib import Path

import pytest

from tests.cli.test_texting_tutorial import CHECKOUT, play, printed_by, rows_of

pytestmark = pytest.mark.slow

PAGE = (CHECKOUT / "docs" / "whole-trial.md").read_text(encoding="utf-8")
PREPARING, *STEPS = re.findall(r"```sh\n(.*?)```", PAGE.replace("\\\n", ""), re.DOTALL)
PEOPLE = 18
SHORTER_COMMANDS = {
    "--participants 150 --trials 3": "--participants 12 --trials 1 --jobs 1",
    "--days 7": "--days 2",
    "--days 22": "--days 2",
    "--reruns 19": "--reruns 19 --jobs 1",
}
SHORTER_PROTOCOL = {
    "days = 84": "days = 8",
    "days = 7": "days = 1",
    "day = 29": "day = 4",
    "below = 0.6": "below = 0.9",  # so that enough of these few are drawn
}


def replaced(text, replacements):
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, new)
    return text


def test_the_trial_goes_from_the_ethics_board_to_the_archive(tmp_path, monkeypatch, database):
    (example,) = re.findall(r"cp -r (\S+)", PREPARING)
    monkeypatch.chdir(shutil.copytree(CHECKOUT / example, tmp_path / "trial"))
    protocol, roster = Path("protocol.toml"), Path("roster.csv")
    protocol.write_text(replaced(protocol.read_text(), SHORTER_PROTOCOL))
    roster.write_text("".join(roster.read_text().splitlines(keepends=True)[: PEOPLE + 1]))

    printed = play([replaced("".join(STEPS), SHORTER_COMMANDS)], database_url=database)

    for command, words in {
        "participants import": f"{PEOPLE} are newly enrolled",
        "STOP": "bp005 is opted out",
        "inbox": "I feel dizzy",
        "verify bp": "Everything matches",
        "--tipping-point": "Tipping point: adaptive, against usual_care",
        "--stage support": "nurse_call",
        "--component medication --controls": "Doubly robust",
        "evaluate bp --component walk": "of 19",
        "verify --archive": "What could be checked matches",
    }.items():
        assert words in printed_by(printed, command)
    for written in ("board/report.html", "paper/consort.svg", "archive/people.csv"):
        assert Path(written).stat().st_size
    exported = rows_of("bp.csv")
    assert len(exported) == PEOPLE * 8 * 2
    walks = [row for row in exported if row["component"] == "walk" and int(row["day"]) <= 4]
    assert sorted(float(row["reward"]) for row in walks if row["reward"]) == sorted(
        float(row["value"]) for row in rows_of("steps.csv")
    )
    assert len({row["probability"] for row in walks if row["day"] == "4"}) > 3  # it has learned
    stopped = [row for row in exported if row["participant_id"] == "bp005" and int(row["day"]) > 2]
    assert {row["available"] for row in stopped} == {"0"}
