"""A synthetic trial with all that Results compares: arms, kinds, a factor and a further outcome."""

from random import Random
from uuid import uuid4

from tests.designs import SITE, ask, on_day
from tests.harness import expect
from tests.sensing import SENSING

DESIGN = SENSING | {
    "policy": "fixed",
    "state": SENSING["state"] | SITE,
    "stratify_by": ["site"],
    "arms": {"often": {"fixed_probability": 0.7}, "seldom": {}, "untreated": {"send": "never"}},
    "components": {
        "walk": {
            "times_of_day": ["morning", "evening"],
            "messages": {"<b>tip": 1, "praise": 1},
            "factors": {"framing": {"shares": {"plain": 1, "gain": 1, "loss": 1}}},
            "outcomes": {"mood": {"min": 0, "max": 10}},
        },
        "plan": {"times_of_day": ["evening"]},
    },
}


def play(study, people, days, rng):
    """The framing `gain` adds 4 to the reward. A tenth of the outcomes never come."""
    has_components = bool(study.get()["protocol"].get("components"))
    if days[0] == 1:
        for number, who in enumerate(people):
            site = {"site": ["north", "south"][number % 2]}
            study.enrol(who, **{"attributes": site} if has_components else {})
    points = [("morning", None), ("evening", None)]
    if has_components:
        points = [("morning", "walk"), ("evening", "walk"), ("evening", "plan")]
    for day in days:
        on_day(study, day)
        for who in people:
            for time_of_day, component in points:
                answer = expect(ask(study, day, time_of_day, component, who=who), 201)
                is_gain = (answer.get("factors") or {}).get("framing", {}).get("level") == "gain"
                reward = rng.uniform(0, 3) + answer["action"] + 4 * is_gain
                has_mood = component == "walk" and rng.random() < 0.9
                more = {"outcomes": {"mood": rng.randrange(11)}} if has_mood else {}
                if rng.random() < 0.9:
                    expect(study.reward(answer["index"], reward, who, **more), 201)


def played(service):
    study = service.study(study_id=uuid4().hex, **DESIGN)
    play(study, [f"person-{number}" for number in range(18)], range(1, 5), Random(0))
    expect(study.staff("exclude", "person-0"), 200)
    return study
