"""Examples for /docs. Sent in this order, they play the first day of a rehearsal."""

from typing import Any

from fastapi import Body

STUDY_ID = "rehearsal"
PARTICIPANT_ID = "p001"

_REPORT = {
    "finished_ema": True,
    "app_use_flag": True,
    "activity_question_response": False,
    "cannabis_use": [14, 15],
}


def only(value: object) -> dict[str, Any]:
    """Return the `openapi_examples` that show this one value."""
    return {"example": {"value": value}}


def _body(**value: object) -> Any:
    """Declare a request's body, with these fields as its example."""
    return Body(openapi_examples=only(value))


STAGE = "support"
STUDY = _body(
    id=STUDY_ID,
    clock="simulated",
    starts_at="2027-01-04T08:00:00Z",
    protocol={"ahead_days": 1, "stages": {STAGE: {"arms": {"calls": {}, "texts": {}}}}},
)
KEY = _body(name="study server", role="backend", study=STUDY_ID)
PARTICIPANT = _body(id=PARTICIPANT_ID, start_date="2027-01-04", timezone="UTC")
DECISION = _body(day=1, time_of_day="morning", available=True, report=_REPORT)
REPORT = _body(day=1, time_of_day="evening", report=_REPORT)
AHEAD = _body(days=1)
STATE = _body(available=True)
REPLY = _body(id="reply-1", text="1")
REWARD = _body(reward=2)
DELIVERY = _body(status="shown", occurred_at="2027-01-04T08:00:05Z")
CLOCK = _body(now="2027-01-05T08:00:00Z")
UPDATE = _body(kind="posterior", reason="checking the set-up")
EVALUATION = _body(probability=0.5, reruns=199, reason="for the final report")
REASON = _body(reason="asked for by the participant")
MOVE = _body(timezone="Europe/Berlin", reason="moved house")
PAUSE = _body(until="2027-01-11", reason="on holiday")
ERASURE = _body(confirm=PARTICIPANT_ID, reason="asked for by the participant")
AMENDMENT = _body(changes={"days": 44}, reason="extended by two weeks")
REVOCATION = _body(reason="no longer needed")
NOTE = _body(note="the alert arrived")
HANDLED = _body(reason="rang them")
THRESHOLDS = _body(silent_hours=48, reason="agreed at the team meeting")
CHANNEL = _body(kind="twilio", reason="a rehearsal sends no SMS", **{"from": "+12025550100"})
CHANNEL_TEST = _body(to="+12025550101")
ALERTS = _body(emails=[], webhook_url=None, reason="none for a rehearsal")
TEST = _body(reason="checking the set-up")


_PEOPLE_FILE = {
    "schema": {"type": "string"},
    "examples": {"example": {"value": f"record_id,age,sbp_12\n{PARTICIPANT_ID},61,138\n"}},
}
PEOPLE_FILE_BODY = {"requestBody": {"required": True, "content": {"text/csv": _PEOPLE_FILE}}}
