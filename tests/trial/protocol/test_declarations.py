"""A key is declared once, and all else follows."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from app.trial.protocol.declaring import keys_of
from app.trial.protocol.protocol import Protocol
from tests.processes import environment
from tests.trial.protocol import reference

ROOT = Path(__file__).parents[3]

DECLARATION = """
    max_messages_in_all: Annotated[int, Field(ge=0, le=99)] | None = key(
        None, "the most for one person", "messages", amendable=True, since=99,
        words="Nobody gets more than {} messages.",
    )
    # fmt: on
"""
RULE = """
CAPS["max_messages_in_all"] = Cap(
    lambda most, _schedule, history, point, _at: len(history.sent_at) >= most,
    lambda _most, schedule: schedule.last_index,
    "They had had all their messages",
)
"""
TRIAL = """
import json, sys
from simulator.in_process import play_in_process
from simulator.testbed.synthetic import default_cohort
from simulator.trial import Trial
from simulator.worlds.paper import PaperPopulation
from app.trial.protocol.new import check_protocol
from tests.harness import ADMIN_KEY, Study, bearer, running_service
from tests.messy import mismatches
from tests.trial.protocol import reference
from tests.visitor import Visitor

keys = {"policy": "fixed", "fixed_probability": 1, "max_messages_in_all": 2}
with running_service(sys.argv[1]) as service:
    study, visitor = service.study(study_id="s", **keys), Visitor(service.url, ADMIN_KEY)
    answers = study.play([2] * 9)
    refused = study.amend(max_messages_in_all=100).json()["detail"]
    study.amend(max_messages_in_all=3)
    answers += study.play([2] * 2, first=10)
    blinded = service.http.get(study.path, headers=bearer(service.key("coordinator")))
    people = PaperPopulation(default_cohort()).draw("minimal", 1, check_protocol(keys), 0)
    play_in_process(Trial(check_protocol(keys), 0, people))
    found = {
        "actions": [answer["action"] for answer in answers],
        "reason": study.export()[2]["unavailable_reason"],
        "refused": refused,
        "formats": study.sql("SELECT array_agg(format) FROM protocols WHERE study_id = 's'")[0][0],
        "older": Study(service, "pilot").trace(1, "p001")["available"],
        "mismatches": mismatches(sys.argv[1], "s") + mismatches(sys.argv[1], "pilot"),
        "simulated": sum(people[0].actions),
        "blinded": "max_messages_in_all" not in blinded.text,
        "described": "more than 3 messages" in visitor.get("/studies/s/protocol").text,
        "why": "had all their" in visitor.get("/studies/s/participants/p1/decisions/3").text,
        "manual": "_in_all` | none | 0 to 99 | yes |" in reference.page_with_todays_keys(),
    }
print(json.dumps(found))
"""


def test_every_key_is_declared_and_the_manual_says_what_is_declared():
    assert list(keys_of(Protocol)) == list(Protocol.model_fields)
    page = reference.page_with_todays_keys()
    assert reference.PAGE.read_text(encoding="utf-8") == page
    assert all(f"\n| `{name}` " in page for name in keys_of(Protocol))


def test_a_new_key_takes_its_declaration_and_its_rule_and_nothing_else(pilot_copy, tmp_path):
    """On a copy of the source, and a database with a study from before the key."""
    shutil.copytree(ROOT / "app", tmp_path / "app", ignore=shutil.ignore_patterns("typescript"))
    keys, caps = (
        tmp_path / "app/trial" / name for name in ("protocol/keys.py", "assignment/caps.py")
    )
    keys.write_text(keys.read_text().replace("\n    # fmt: on\n", DECLARATION))
    caps.write_text(caps.read_text() + RULE)

    finished = subprocess.run(
        [sys.executable, "-c", TRIAL, pilot_copy],
        cwd=tmp_path,
        env=environment() | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )

    assert finished.returncode == 0, finished.stderr
    assert json.loads(finished.stdout) == {
        "actions": [1, 1, 0, 0, 0, 0, 0, 0, 0, 1, 0],
        "reason": "max_messages_in_all",
        "refused": "changes.max_messages_in_all: Input should be less than or equal to 99",
        "formats": [99, 99],
        "older": True,
        "mismatches": [],
        "simulated": 2,
        **dict.fromkeys(["blinded", "described", "why", "manual"], True),
    }
