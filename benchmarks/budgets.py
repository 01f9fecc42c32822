"""How well a budget is met and spread, where the number of a day's points is not known.

python -m benchmarks.budgets

Each synthetic person has 30 days, with points at random times from 08:00 to 20:00.
"""

from datetime import timedelta

import numpy as np

from app.trial.assignment.assigning import DecisionInputs, assign
from app.trial.assignment.availability import DecisionRequest
from app.trial.assignment.rules import rules_for
from app.trial.learning.beliefs import Belief
from app.trial.participants.history import History
from app.trial.participants.situations import Situation
from app.trial.protocol.new import check_protocol
from simulator.trial import Trial

MESSAGES = 1.5  # the budget for a day
DAYS = 30
_PRIOR = {"intercept": {"mean": 0, "sd": 1}}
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
# Each function draws one person's number of points on each day.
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
    """Play the budget for so many people of the named population.

    Return the mean messages in a day, and for each third of the day, its share of the messages
    divided by its share of the points.
    """
    rng = np.random.default_rng(seed)
    rules = rules_for(PROTOCOL)
    first_morning = Trial(PROTOCOL, seed, []).starts_at + timedelta(hours=8)
    messages_by_third = np.zeros(3)
    points_by_third = np.zeros(3)
    for person in range(people):
        history = History(PROTOCOL)
        for day, count in enumerate(POPULATIONS[population](rng), start=1):
            slots = rules.schedule.event_slots(day, None)
            for index, share_of_day in zip(slots, np.sort(rng.random(int(count))), strict=False):
                now = first_morning + timedelta(days=day - 1, hours=12 * share_of_day)
                request = DecisionRequest(rules.schedule.point(index), now)
                occasion = DecisionInputs.of(
                    str(seed), str(person), rules, history, request, Situation({}), available=True
                )
                assignment = assign(rules, Belief(), occasion)
                history.add_decision(request.point, now, assignment.action, assignment.probability)
                third = int(3 * share_of_day)
                messages_by_third[third] += assignment.action
                points_by_third[third] += 1
    message_shares = messages_by_third / messages_by_third.sum()
    point_shares = points_by_third / points_by_third.sum()
    return messages_by_third.sum() / (people * DAYS), message_shares / point_shares


if __name__ == "__main__":
    for name in POPULATIONS:
        mean, ratios = spending(name, people=400, seed=0)
        print(f"| {name} | {mean:.2f} |", " | ".join(f"{ratio:.2f}" for ratio in ratios), "|")
