"""A study whose outcomes come from a file, and short ways to write and import such a file."""

from datetime import timedelta

from tests.harness import ADMIN_KEY, bearer, expect
from tests.sensing import SENSING
from tests.timed import live, minute

STEPS = SENSING | {
    "reward": {"min": 0, "max": 1_000},
    "outcomes": {"active": {"min": 0, "max": 1_000}},
    "days": 90,
}
MORNING, EVENING = 0, 720  # the minutes after 08:00 UTC at which day 1 has its points


def walked(service, people=("p1",), **protocol):
    """A study on its second morning. Each person has had a point at 08:00 and at 20:00 UTC."""
    study = service.study(**STEPS | protocol)
    for who in people[1:]:
        study.enrol(who)
    for number, time_of_day in ((MORNING, "morning"), (EVENING, "evening")):
        for who in people:
            live(study, minute(number), who, day=1, time_of_day=time_of_day)
    expect(study.set_clock(minute(0) + timedelta(hours=23)), 200)
    return study


def lines(values, who="p1"):
    """A row for each value, by its minute after 08:00 UTC."""
    return "".join(f"{who},{minute(at).isoformat()},{value}\n" for at, value in values.items())


def send(study, rows, key=ADMIN_KEY, header="id,time,value\n", **options):
    return study.service.http.post(
        f"{study.path}/rewards/import",
        params={"minutes": 60} | options,
        content=header + rows,
        headers=bearer(key),
    )


def imported(study, rows, **options):
    return expect(send(study, rows, **options), 200)


def rewards(study, who="p1"):
    """The rewards in force, by point."""
    found = study.sql(
        "SELECT index, reward FROM audit.decision_trace "
        "WHERE (study_id, participant_id) = (:study, :who) AND reward IS NOT NULL",
        who=who,
    )
    return dict(found)


# Sums of 30 in the morning, and 7 in the evening.
DAY = {-1: 500, 0: 10, 59: 20, 60: 500, EVENING + 30: 7, EVENING + 60: 0}
