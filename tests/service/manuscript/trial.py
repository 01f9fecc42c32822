"""A synthetic trial in which people leave in every way, with a stage and two amendments."""

from tests.designs import SITE, on_day
from tests.harness import expect

DESIGN = {
    "design": "custom",
    "days": 4,
    "times_of_day": ["morning"],
    "reward": {"min": 0, "max": 1},
    "timezone": "Europe/Lisbon",
    "state": SITE | {"age": {"from": "attribute", "min": 18, "max": 99, "default": 50}},
    "baseline": ["intercept"],
    "stratify_by": ["site"],
    "arms": {"adaptive": {"share": 2}, "usual_care": {"send": "never"}},
    "stages": {
        "support": {
            "among": ["adaptive"],
            "day": 3,
            "when": {"age": {"at_least": 45}},
            "arms": {"calls": {}, "fewer": {"max_messages_per_week": 1}},
        }
    },
}
PEOPLE = [f"{number:03}" for number in range(1, 19)]
SILENT, UNREWARDED, WITHDRAWN, EXCLUDED, ERASED, CONSENT_ENDS, GIVEN, LATE = PEOPLE[:8]


def attributes_of(who):
    age = {} if who == PEOPLE[-1] else {"age": 30 + 2 * int(who)}
    return {"site": ["north", "south"][int(who) % 2], **age}


def played(service):
    """`p1` is excluded before the stage, and `test phone` from the start. The id fixes the arms."""
    study = service.study(study_id="paper-1", **DESIGN)
    study.enrol("test phone", excluded=True)
    special = {CONSENT_ENDS: {"consent_end_date": "2027-01-05"}, GIVEN: {"arm": "usual_care"}}
    for who in PEOPLE:
        if who != LATE:
            study.enrol(who, attributes=attributes_of(who), **special.get(who, {}))
    playing = [who for who in PEOPLE if who not in (SILENT, LATE)]
    for day in (1, 2):
        on_day(study, day)
        for who in playing:
            body = {"day": day, "time_of_day": "morning", "report": {}}
            answer = expect(study.post(f"/participants/{who}/decisions", body), 201)
            if who != UNREWARDED:
                expect(study.reward(answer["index"], answer["action"], who), 201)
    expect(study.staff("withdraw", WITHDRAWN, reason="Moved <away>\nfor good"), 200)
    expect(study.staff("exclude", EXCLUDED, reason="Found ineligible"), 200)
    expect(study.staff("exclude", "p1"), 200)
    expect(study.staff("erase", ERASED, confirm=ERASED), 200)
    changes = {"changes": {"allocation": {"upper": 0.7}}, "reason": "Too many messages"}
    expect(study.post("/amendments", changes), 201)
    study.enrol(LATE, attributes=attributes_of(LATE), start_date="2027-01-09")
    expect(study.amend(arms={"coin": {"policy": "fixed"}}, timezone="Europe/London"), 201)
    on_day(study, 5)
    return study


def people_file():
    """As REDCap saves it, after Excel has dropped the ids' zeros. Every third lacks the outcome."""
    lines = ["record_id,redcap_event_name,sex,race,sbp"]
    for number in [*map(int, PEOPLE), 99]:
        sex = "Female" if number % 4 else "Male"
        lines.append(f"{number},baseline_arm_1,{sex},{1 + number % 3},{140 + number}")
        lines.append(f"{number},week_12_arm_1,,,{130 + number * 7 % 11 if number % 3 else ''}")
    return "\ufeff".encode() + "\r\n".join(lines).encode()
