"""The texting tutorial, command by command."""

import csv
import re
import shlex
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from tests.processes import environment, error_line, output, run
from tests.stand_ins.twilio import Twilio
from tests.stand_ins.webhook import WebhookReceiver
from tests.walking import EXAMPLES

pytestmark = pytest.mark.slow

CHECKOUT = EXAMPLES.parent
PAGE = (CHECKOUT / "docs" / "texting-tutorial.md").read_text(encoding="utf-8")
(PREPARING, *REHEARSING), GOING_LIVE = (
    re.findall(r"```sh\n(.*?)```", half, re.DOTALL) for half in PAGE.split("## 8. Go live")
)
FILES = [block for block in REHEARSING if block.startswith("cat > ")]


@pytest.fixture
def data_dir(tmp_path, monkeypatch):
    """Enter the tutorial's folder, with its files written, and give its REBANDIT_DATA_DIR."""
    script = "".join([PREPARING, *FILES, 'pwd; echo "$REBANDIT_DATA_DIR"'])
    home = environment() | {"HOME": str(tmp_path)}
    shell = subprocess.run(
        ["bash", "-ec", script], cwd=CHECKOUT, env=home, capture_output=True, text=True, check=True
    )
    folder, data_dir = shell.stdout.splitlines()
    monkeypatch.chdir(folder)
    return data_dir


def play(blocks, **settings):
    """What each command prints, by the command."""
    lines = [line for block in blocks if block not in FILES for line in block.splitlines()]
    return {line: output(run(*shlex.split(line), **settings)) for line in lines}


def printed_by(printed, words):
    (text,) = (text for command, text in printed.items() if words in command)
    return text


def rows_of(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_rehearsal_goes_from_a_roster_to_its_analysis(data_dir):
    printed = play(REHEARSING, data_dir=data_dir)

    for command, words in {
        "participants import": "10 are newly enrolled",
        "conversation trial-run p01": "Time for some fresh air?",
        "p01 1": "a reward of 1",
        "STOP": "p03 is opted out",
        "inbox": "My knee hurts",
        "--dry-run": "Would store 70 new",
        "verify": "Everything matches",
        "analyze walk.csv": "Left out: 6 not available",
        "analyze answers.csv": "Effect of a message on reward",
    }.items():
        assert words in printed_by(printed, command)
    assert "STOP" in printed_by(printed, "conversation trial-run p03").splitlines()[-1].split()[2:4]
    exported = rows_of("walk.csv")
    rewards = {row["participant_id"]: float(row["reward"]) for row in exported if row["reward"]}
    assert rewards == {"p01": 1, "p02": 0, "p07": 1}
    steps = Counter()
    for row in rows_of("steps.csv"):
        day, clock = row["Timestamp"].split()
        steps[row["Id"], int(day[-2:]) - 3] += int(row["Steps"]) if clock.startswith("10") else 0
    assert steps == {
        (row["participant_id"], int(row["day"])): float(row["outcome_steps"]) for row in exported
    }
    assert all(bool(row["text_id"]) == (row["action"] == "1") for row in exported)
    assert "5550101" not in str(exported)


def test_going_live_works_with_either_channel(data_dir, database):
    with Twilio() as twilio, WebhookReceiver() as receiver:
        blocks = [re.sub(r"--url \S+", f"--url {receiver.url}", block) for block in GOING_LIVE]
        printed = play(blocks, database_url=database, **twilio.settings)

    (post,) = receiver.posts
    assert post.is_signed_with(printed_by(printed, "--url").strip())
    assert [fields["To"] for fields in twilio.requests] == ["+12025550199"]
    assert "/channel/twilio/replies" in printed_by(printed, "--from")
    assert "10 are newly enrolled" in printed_by(printed, "participants import")
    assert "paused" in printed_by(printed, "study pause")
    for command, cause in {
        "participants reply walk p01 1": "only the participant replies",
        "study clock walk 2099-01-01": "only a simulated study's clock",
    }.items():
        assert cause in error_line(run("rebandit", *command.split(), database_url=database))
