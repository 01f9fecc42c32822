"""Studies in which the service keeps the time."""

from datetime import timedelta
from itertools import count

from tests.harness import START, expect

TEXTS = {
    "walk": {"text": "Time for a walk, {name}?"},
    "stretch": {"text": "Stretch a little."},
    "stairs": {"text": "Take the stairs."},
}
QUESTION = {
    "text": "Did you move? Reply 1 for yes, 2 for no.",
    "answers": {"1": 1, "2": 0},
    "after_minutes": 120,
    "open_minutes": 180,
    "unanswered": 0,
}
TEXTING = {
    "design": "custom",
    "days": 4,
    "timezone": "UTC",
    "times_of_day": ["morning", "evening"],
    "reward": {"min": 0, "max": 1},
    "state": {},
    "policy": "fixed",
    "fixed_probability": 0.5,
    "dispatch": {"times": {"morning": "09:00", "evening": "18:00"}},
    "texts": TEXTS,
    "question": QUESTION,
}
# Nearly every available point gets a message, and with the tests' seed all do.
ALWAYS = TEXTING | {"fixed_probability": 0.9999}
PHONE = "+12025550101"

_reply_ids = count()


def at(day, clock_time):
    """The instant of a time in UTC on a study day, such as `at(1, "09:00")`."""
    hours, minutes = map(int, clock_time.split(":"))
    return START.replace(hour=hours, minute=minutes) + timedelta(days=day - 1)


def go(study, day, clock_time):
    expect(study.set_clock(at(day, clock_time)), 200)


def reply(study, text, who="p1", status=201, reply_id=None):
    body = {"id": reply_id or f"reply {next(_reply_ids)}", "text": text}
    return expect(study.post(f"/participants/{who}/replies", body), status)


def decisions(study, who="p1"):
    return study.items(f"/participants/{who}/decisions")


def reasons(study, who="p1"):
    return {row["index"]: row["unavailable_reason"] for row in decisions(study, who)}


def outbox(study, who="p1"):
    """Each text's status, by its index and type."""
    rows = study.sql(
        "SELECT index, type, status FROM audit.outbox "
        "WHERE study_id = :study AND participant_id = :who",
        who=who,
    )
    return {(index, kind): status for index, kind, status in rows}


def incidents(study):
    return [incident["kind"] for incident in study.items("/incidents")]
