"""How well a budget is met and spread, where the number of a day's points is not known.

python -m benchmarks.budgets

Each synthetic person has 30 days, with points at random times from 08:00 to 20:00.
"""

from datetime import timedelta

import numpy as np

from app.trial.assignment.assigning import Occasion, assign
from app.trial.assignment.availability import Asking
from app.trial.assignment.rules import rules_for
from app.trial.learning.beliefs import Belief
from app.trial.participants.history import History, Situation
from app.trial.protocol.new import check_protocol
from simulator.trial import Trial

MESSAGES, DAYS, _PRIOR = 1.5, 30, {"intercept": {"mean": 0, "sd": 1}}
PROTOCOL = check_protocol(
    {
        "design": "custom",
        "triggered": True,
        "policy": "budget",
        "budget": {"messages_per_day": MESSAGES, "expected_points": 21},
        "reward": {"min": 0, "max": 1},
        "baseline": _PRIOR,
        "advantage": _PRIOR,
    }
)
# Each gives one person's numbers of points.
POPULATIONS = {
    "2 to 40, anew each day": lambda rng: rng.integers(2, 41, DAYS),
    "2 to 40, around each person's own number": lambda rng: np.clip(
        rng.poisson(rng.integers(2, 41), DAYS), 2, 40
    ),
    "2 to 40, with short days more common": lambda rng: np.rint(
        np.exp(rng.uniform(np.log(2), np.log(40), DAYS))
    ),
    "either 2 or 40": lambda rng: rng.choice([2, 40], DAYS),
    "1 to 4": lambda rng: rng.integers(1, 5, DAYS),
}


def spending(population, people, seed):
    """The messages in a day; and for each third of it, its messages over its share of points."""
    rng, rules = np.random.default_rng(seed), rules_for(PROTOCOL)
    morning = Trial(PROTOCOL, seed, []).starts_at + timedelta(hours=8)
    sent, points = np.zeros(3), np.zeros(3)
    for person in range(people):
        history = History(PROTOCOL)
        for day, count in enumerate(POPULATIONS[population](rng), start=1):
            slots = rules.schedule.event_slots(day, None)
            for index, share in zip(slots, np.sort(rng.random(int(count))), strict=False):
                now = morning + timedelta(days=day - 1, hours=12 * share)
                asking = Asking(rules.schedule.point(index), now)
                occasion = Occasion.of(
                    str(seed), str(person), rules, history, asking, Situation({}), True
                )
                own = assign(rules, Belief(), occasion)
                history.add_decision(asking.point, now, own.action, own.probability)
                sent[int(3 * share)] += own.action
                points[int(3 * share)] += 1
    return sent.sum() / (people * DAYS), sent / sent.sum() / (points / points.sum())


if __name__ == "__main__":
    for name in POPULATIONS:
        mean, thirds = spending(name, people=400, seed=0)
        print(f"| {name} | {mean:.2f} |", " | ".join(f"{own:.2f}" for own in thirds), "|")
