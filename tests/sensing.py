"""A small custom design, with the MiWaves times of day so that the harness's short ways work."""

PRIOR = {"mean": 0, "sd": 1}
SENSING = {
    "design": "custom",
    "times_of_day": ["morning", "evening"],
    "state": {"steps": {"min": 0, "max": 1}},
    "reward": {"min": 0, "max": 9},
    "baseline": {"intercept": PRIOR, "steps": PRIOR},
    "advantage": {"intercept": PRIOR},
}


def sensed(reward=None, steps=0.5):
    return {"state": {"steps": steps}, "reward": reward}


def decide_all(study, indices, who="p1", **more):
    """Each at its time, with no reward."""
    answers = []
    for index in indices:
        study.go_to(index)
        response = study.decide(index, sensed(), who, **more)
        assert response.status_code == 201, response.text
        answers.append(response.json())
    return answers
