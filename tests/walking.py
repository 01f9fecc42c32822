"""The example walking study, played over HTTP."""

import tomllib
from datetime import timedelta
from pathlib import Path

from tests.harness import expect

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name):
    return tomllib.loads((EXAMPLES / name).read_text(encoding="utf-8"))


WALKING = example("walking.toml")
TIMES = WALKING["times_of_day"]


def walking_state(rng):
    return {
        "recent_steps": rng.random(),
        "at_home_or_work": int(rng.integers(2)),
        "temperature": rng.uniform(-1, 1),
    }


def post_point(study, who, index, report, route="decisions"):
    body = {"day": (index + 4) // 5, "time_of_day": TIMES[(index - 1) % 5], "report": report}
    return study.post(f"/participants/{who}/{route}", body)


def play_walking(study, people, days, rng, effect=lambda state: 0.0, dosage_effect=0.0):
    """Returns each person's (state, answer, reward) by point; the last reward stays unsent."""
    logs = {who: [] for who in people}
    for index in range(1, 5 * days + 1):
        if index % 5 == 1:
            expect(study.set_clock(study.starts_at + timedelta(days=index // 5, hours=6)), 200)
        for who, log in logs.items():
            state = walking_state(rng)
            report = {"state": state, "reward": log[-1][2] if log else None}
            answer = expect(post_point(study, who, index, report), 201)
            mean = 3 + state["recent_steps"] + answer["action"] * effect(state)
            mean += dosage_effect * dosage_after(log)
            log.append((state, answer, min(max(rng.normal(mean, 0.3), 0.0), 9.0)))
    return logs


def dosage_after(log):
    recent = [answer["action"] for _, answer, _ in reversed(log[-6:])]
    return (
        sum(action * (5 / 6) ** lag for lag, action in enumerate(recent)) / 6 / (1 - (5 / 6) ** 6)
    )
