"""A synthetic trial with no app: two learners, a stage, contacts, replies, an import and a STOP.

It is left with a question open, which a later release must still close with its reply.
"""

from tests.evaluations import ended
from tests.harness import ADMIN_KEY, expect
from tests.texting import QUESTION, TEXTS, at, go, reply
from tests.timed import ask_at, split_at
from tests.wearables import imported

STUDY_ID = "texted"
PROTOCOL = {
    "design": "custom",
    "preset": "recommended-2",
    "days": 8,
    "hyperparameter_every_days": 30,  # another processor would stop a fit at another point
    "reward": {"min": 0, "max": 1},
    "max_messages_per_day": 2,
    "learning_component": "pill",
    "state": {
        "site": {"from": "attribute", "values": ["north", "south"], "default": "north"},
        "adherence": {"from": "reward", "component": "pill", "window": 3},
        "steps": {"min": 0, "max": 1, "default": 0},
    },
    "baseline": ["intercept", "adherence"],
    "advantage": ["intercept"],
    "stratify_by": ["site"],
    "arms": {"adaptive": {"share": 2}, "usual_care": {"send": "never"}},
    "stages": {
        "support": {
            "among": ["adaptive"],
            "day": 3,
            "arms": {"same": {}, "fewer": {"max_messages_per_day": 1}},
        }
    },
    "components": {
        "pill": {
            "times_of_day": ["morning"],
            "dispatch": {"times": {"morning": "09:00"}},
            "question": QUESTION,
        },
        "walk": {
            "times_of_day": ["evening"],
            "dispatch": {"times": {"evening": "17:00-18:00"}},
            "reward": {"min": 0, "max": 5_000},
        },
        "sit": split_at("15:00") | {"triggered": True, "max_points_per_day": 3},
    },
    "texts": TEXTS,
}
PEOPLE = [f"p{number}" for number in range(1, 7)]
LAST_DAY_PLAYED = 4


def play_texted_trial(service):
    study = service.study(study_id=STUDY_ID, **PROTOCOL)
    expect(study.staff("amend", "p1", contact={"phone": "+12025550101"}), 200)
    for number, who in enumerate(PEOPLE[1:], start=2):
        site = "south" if number > 3 else "north"
        study.enrol(who, contact={"phone": f"+1202555010{number}"}, attributes={"site": site})
    for day in range(1, LAST_DAY_PLAYED):
        go(study, day, "12:00")
        for number, who in enumerate(PEOPLE[:-1]):
            reply(study, "1" if (number + day) % 3 else "2", who)
        for clock_time in ("13:00", "14:00", "16:00"):
            go(study, day, clock_time)
            expect(ask_at(study, at(day, clock_time), "p2", component="sit"), 201)
        go(study, day, "20:00")
        rows = (
            f"{who},{at(day, '18:00').isoformat()},{300 * number + 50 * day}\n"
            for number, who in enumerate(PEOPLE)
        )
        imported(study, "".join(rows), component="walk", minutes=90)
    reply(study, "STOP", "p3")
    reply(study, "Is this the clinic?", "p4")
    expect(study.post("/participants/p5/state", {"state": {"steps": 0.5}}), 200)
    go(study, LAST_DAY_PLAYED, "12:00")
    evaluation = expect(study.post("/evaluations", {"reruns": 1}), 202)
    assert ended(study, evaluation["id"])["status"] == "finished"
    return study


def going_on(study):
    """A reply to the open question, two more days, and then what they decided."""
    participant = f"{study.path}/participants"
    requests = [
        (f"{participant}/p1/replies", {"id": "after the backup", "text": "1"}),
        (f"{study.path}/clock", {"now": at(LAST_DAY_PLAYED + 2, "20:00").isoformat()}),
        (f"{study.path}/evaluations/latest", None),
        *((f"{participant}/{who}/decisions", None) for who in PEOPLE),
        (f"{participant}/p4/conversation", None),
    ]
    for path, body in requests:
        method = "POST" if body else "GET"
        answer = study.service.http.request(method, path, json=body).raise_for_status()
        request = {"method": method, "path": path, "key": ADMIN_KEY, "body": body}
        yield request | {"status": answer.status_code, "answer": answer.json(object_hook=_lasting)}


def _lasting(fields):
    """Without those that say when, and by which release, a new record was written."""
    return {
        name: fields[name] for name in fields if name not in ("recorded_at", "software_version")
    }
