"""Play the design with two learners: a reminder with a yes or no, and a prompt with steps."""

from datetime import timedelta

import numpy as np

from tests.designs import HYPERTENSION
from tests.harness import START, expect

TIMES = {"morning": "pill", "noon": "walk", "evening": "walk"}
PEOPLE = ("p1", "p2", "p3")


def start_trial(service, keys=HYPERTENSION, **more):
    study = service.study(**keys | more)
    for who in PEOPLE[1:]:
        study.enrol(who)
    return study


def start_day(study, day):
    """Go to noon of that day, and so past its night's updates."""
    return study.set_clock(START + timedelta(days=day - 1, hours=4))


def play_days(study, days, people=PEOPLE, rewarded=("pill", "walk")):
    """The `rewarded` components' points get theirs at once. Return the answers by component."""
    answers = {"pill": [], "walk": []}
    for day in days:
        expect(start_day(study, day), 200)
        for who in people:
            rng = np.random.default_rng([day, PEOPLE.index(who)])
            for time_of_day, component in TIMES.items():
                state = {"home": int(rng.integers(2))} if component == "walk" else {}
                body = {"day": day, "time_of_day": time_of_day, "report": {"state": state}}
                answer = expect(study.post(f"/participants/{who}/decisions", body), 201)
                reward = int(rng.integers(2 if component == "pill" else 5000))
                if component in rewarded:
                    expect(study.reward(answer["index"], reward, who), 201)
                answers[component].append(answer | {"reward": reward})
    return answers


def latest(study, component):
    return study.get(f"/policies/latest?component={component}")
