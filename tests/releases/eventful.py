"""A synthetic trial with every kind of change, of reward and of protocol key that is stored."""

from functools import partial

from tests.harness import expect, point

_PRIOR = {"mean": 0, "sd": 1}
PROTOCOL = {
    "preset": "recommended",
    "design": "custom",
    "days": 7,
    "hyperparameter_every_days": 2,
    "times_of_day": ["morning", "evening"],
    "reward": {"min": 0, "max": 9},
    "out_of_range": "clip",
    "state": {
        "mood": {"min": 0, "max": 1, "default": 0.5},
        "older": {"from": "attribute", "min": 0, "max": 1},
        "novelty": {"from": "day", "half_life": 3},
        "weekend": {"from": "weekend"},
        "late": {"from": "time_of_day", "is": "evening"},
        "lately": {"from": "reward", "window": 3, "decay": 0.8, "scale": 9},
        "burden": {"from": "action", "window": 4},
    },
    "baseline": dict.fromkeys(["intercept", "mood", "older", "lately", "late", "weekend"], _PRIOR),
    "advantage": dict.fromkeys(["intercept", "novelty", "burden"], _PRIOR),
    "warm_up": {"days": 1, "participants": 2},
    "max_messages_per_day": 1,
    "messages": {"tip": 2, "praise": 1},
}
PEOPLE = ["p1", "flyer", "erased", "excluded", "returns"]


def play_eventful_trial(service):
    """It ends closed. Returns the study, and its fingerprints."""
    study = service.study(study_id="eventful", attributes={"older": 1}, **PROTOCOL)
    roster = "id,start_date,older,reason\n" + "".join(f"{p},2027-01-04,0,ok\n" for p in PEOPLE[1:])
    expect(service.http.post(f"{study.path}/participants/import", content=roster), 200)
    fingerprints = []

    def close_and_reopen():
        fingerprints.append(expect(study.change("close"), 200)["fingerprint"])
        return study.change("reopen")

    events = {
        2: [lambda: study.staff("amend", "flyer", timezone="Europe/Berlin")],
        3: [lambda: study.staff("pause", "returns", until="2027-01-06"), close_and_reopen],
        4: [lambda: study.correct(1, 4.5), lambda: study.staff("amend", attributes={"older": 0})],
        5: [lambda: study.amend(days=8, allocation={"upper": 0.7}), lambda: study.change("pause")],
        6: [lambda: study.change("resume"), lambda: study.staff("exclude", "excluded")],
        7: [partial(study.staff, change, "returns") for change in ("withdraw", "reinstate")],
        8: [lambda: study.staff("erase", "erased", confirm="erased")],
    }
    for index in range(1, 11):
        study.go_to(index)
        for event in events.get(index, ()):
            event().raise_for_status()
        for number, who in enumerate(PEOPLE):
            if who == "erased" and index >= 8:
                continue
            state = {"mood": None if index == 3 else 0.13 * (index + number) % 1.2}
            body = {**point(index), "report": {"state": state}}
            if expect(study.post(f"/participants/{who}/decisions", body), 201)["action"]:
                path = f"/participants/{who}/decisions/{index}/delivery"
                expect(study.post(path, {"status": "shown"}), 201)
            expect(study.reward(index, (3.7 * index + number) % 10, who), 201)
    fingerprints.append(expect(study.change("close"), 200)["fingerprint"])
    return study, fingerprints
