"""One synthetic trial with all that an archive must cope with, and a marker in each free field."""

import shutil
from datetime import UTC, datetime, timedelta
from random import Random
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest

from app.service.archive import identities
from tests.commands import rebandit
from tests.harness import Study, expect

STARTS_AT = datetime(2031, 3, 6, 15, 47, tzinfo=UTC)
DAYS = 4
# It would end a string, or run, in R, Python or a shell.
HOSTILE = "-é\"'\\`$(x)"
PROTOCOL = {
    "design": "custom",
    "preset": "recommended-2",
    "days": DAYS,
    "timezone": "America/Guatemala",
    "reward": {"min": 0, "max": 10},
    "out_of_range": "clip",
    "extra_fields": "keep",
    "hyperparameter_every_days": 2,
    "warm_up": {"days": 1},
    "stratify_by": ["site"],
    "state": {
        "site": {"from": "attribute", "values": ["north", "south"]},
        "age": {"from": "attribute", "min": 18, "max": 90},
        "weekend": {"from": "weekend"},
        "mood": {"min": 0, "max": 1},
        "date": {"min": 0, "max": 1, "default": 0},  # it takes a heading of the export's
        "lately": {"from": "reward", "component": "walk", "window": 2, "scale": 10},
    },
    "baseline": ["intercept", "mood", "lately"],
    "advantage": ["intercept", "mood"],
    "arms": {"adaptive": {}, "coin": {"policy": "fixed", "fixed_probability": 0.4}},
    "stages": {"später": {"day": 3, "arms": {"same": {}, HOSTILE: {"max_messages_per_day": 1}}}},
    "components": {
        "walk": {
            "times_of_day": ["morning"],
            "factors": {"tone": {"shares": {"warm": 1, "plain": 1}, "learned": True}},
        },
        HOSTILE: {"times_of_day": ["evening"], "messages": {"tip": 2, "quote": 1}},
    },
}
PEOPLE = [f"MARKid{number:02}" for number in range(18)]
EXCLUDED, ERASED, NEVER_USED, WITHDRAWN = PEOPLE[:4]


def play_marked_trial(service):
    study = Study(service, "MARKstudy", STARTS_AT)
    body = {"id": study.id, "clock": "simulated", "starts_at": STARTS_AT.isoformat()}
    expect(
        service.http.post("/v1/studies", json=body | {"seed": "MARKseed", "protocol": PROTOCOL}),
        201,
    )
    key = expect(service.http.post("/v1/keys", json={"name": "MARKstaff", "role": "admin"}), 201)[
        "key"
    ]
    rng = np.random.default_rng(43)

    def change(path, status=200, **fields):
        expect(study.post(path, {"reason": "MARKreason on 2031-03-07", **fields}, key), status)

    def play_day(day, people):
        expect(study.set_clock(STARTS_AT + timedelta(days=day - 1)), 200)
        for who in people:
            for time_of_day in ("morning", "evening"):
                report = {"state": {"mood": round(rng.random(), 1)}, "diary": "MARKdiary"}
                asked = {"day": day, "time_of_day": time_of_day, "report": report}
                asked["available"] = bool(rng.random() < 0.9)
                index = expect(study.post(f"/participants/{who}/decisions", asked), 201)["index"]
                if day < 3 or rng.random() < 0.9:
                    expect(study.reward(index, round(11 * rng.random(), 2), who), 201)

    for number, who in enumerate(PEOPLE):
        attributes = {"site": ["north", "south"][number % 2], "age": 95 if number == 7 else 40}
        given = {"arm": "adaptive"} if who in (EXCLUDED, ERASED) else {}  # so that they teach
        study.enrol(who, attributes=attributes, timezone="America/Belize", **given)
    change(f"/participants/{NEVER_USED}/exclude")
    play_day(1, PEOPLE)
    play_day(2, PEOPLE)
    for who in PEOPLE[4:8]:
        change(f"/participants/{who}/decisions/1/reward", 201, reward=3.25, correction=True)
    change(f"/participants/{PEOPLE[8]}/decisions/1/reward", 201, reward=None, correction=True)
    change("/amendments", 201, changes={"max_messages_per_week": 7})
    change(f"/participants/{EXCLUDED}/exclude")
    change(f"/participants/{ERASED}/erase", confirm=ERASED)
    change(f"/participants/{WITHDRAWN}/withdraw")
    play_day(3, PEOPLE[4:])
    play_day(4, PEOPLE[4:])
    study.enrol("MARKphone", excluded=True, attributes={"site": "north", "age": 40})
    return study


def people_file():
    """As REDCap saves a longitudinal project: a BOM, and a row for each event."""
    rng = np.random.default_rng(44)
    lines = ["\ufeffrecord_id,redcap_event_name,sbp,controlled,sex,seen_on,comment,mrn"]
    for number, who in enumerate([*PEOPLE[:-1], "MARKstranger"]):
        before, after = rng.normal(140, 10, 2).round(1)
        sex = ["female", "male"][number // 2 % 2]
        before = "" if number == 10 else before
        controlled = ["Yes", "No"][number % 3 == 0]
        lines.append(
            f"{who},baseline_arm_1,{before},,{sex},2031-03-06,MARKnote {who},{10**10 + number}"
        )
        lines.append(f"{who},week_12_arm_1,{after if number != 9 else ''},{controlled},,,,")
    return "\n".join(lines)


@pytest.fixture(scope="session")
def marked(service, tmp_path_factory):
    """Its new ids are seeded, so that the rows that tests pick are the same in each run."""
    study = play_marked_trial(service)
    home = tmp_path_factory.mktemp("archive")
    (home / "redcap.csv").write_text(people_file(), encoding="utf-8")
    url = service.engine.url.render_as_string(hide_password=False)
    rng = Random(0)
    seeded = SimpleNamespace(token_hex=lambda size: rng.randbytes(size).hex())
    with patch.object(identities, "secrets", seeded):
        printed = rebandit(
            *("archive", study.id, "--out", home / "archive", "--key", home / "key.csv", "--json"),
            *("--people", home / "redcap.csv", "--outcome", "sbp@week_12"),
            *(
                "--controls",
                "sbp@baseline,sex",
                "--columns",
                "C(controlled)",
                "--versus",
                "coin",
                "--reason",
                "MARKreason",
            ),
            database_url=url,
        )
    return SimpleNamespace(
        study=study, url=url, home=home, folder=home / "archive", printed=printed.stdout
    )


@pytest.fixture
def copy(marked, tmp_path):
    return shutil.copytree(marked.folder, tmp_path / "copy")
