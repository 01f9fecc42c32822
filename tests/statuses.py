"""Compare `audit.points` with the pure function that defines it."""

from datetime import datetime

from sqlalchemy import text

from app.postgres.engines import snapshot
from app.service.participants.losses import losses_in
from app.service.runtime import study_under
from app.store import participants, studies
from app.store.audit import staff_actions
from app.store.participants import ParticipantKey
from app.trial.participants.point_status import (
    DecisionFacts,
    Interruption,
    Participation,
    ReportFacts,
    listed_points,
    point_status,
)
from app.trial.participants.stops import SettingsInForce

_THEIRS = "(study_id, participant_id) = (:study_id, :participant_id)"
_REPORTS = text(f"SELECT index, received_at, log_position FROM reports WHERE {_THEIRS}")
_DECISIONS = text(f"""
SELECT index, origin = 'ahead', cancelled, d.unavailable_reason IS NOT DISTINCT FROM 'lost'
FROM decisions d JOIN (
    SELECT study_id, participant_id, index, cancelled FROM audit.decision_trace
) trace USING (study_id, participant_id, index) WHERE {_THEIRS}
""")
_VIEW = text("SELECT participant_id, index, status FROM audit.points WHERE study_id = :study")
_PEOPLE = text("SELECT id FROM participants WHERE study_id = :study")


def statuses(engine, study_id):
    """A rehearsal's statuses by participant and index: the view's, and then the function's."""
    with snapshot(engine) as db:
        rows = db.execute(_VIEW, {"study": study_id}).all()
        viewed = {(who, index): status for who, index, status in rows}
        assert len(viewed) == len(rows), "the view lists a point twice"
        stored = studies.get(db, study_id)
        study = study_under(stored, studies.protocol_of(db, study_id, stored.protocol_version))
        defined = {}
        for who in db.scalars(_PEOPLE, {"study": study_id}).all():
            participation = _participation(db, stored, study.protocol, who)
            for point in listed_points(participation):
                defined[who, point.index] = point_status(point, participation)
    return viewed, defined


def disagreements(viewed, defined):
    """By participant and index, the two statuses where they differ. None means not listed."""
    pairs = {key: (viewed.get(key), defined.get(key)) for key in sorted(viewed | defined)}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def _participation(db, study, protocol, who):
    key = ParticipantKey(study.id, who)
    participant = participants.find(db, key)
    in_force = SettingsInForce(study.settings, participant, protocol.schedule_in(participant.arm))
    study_changes = staff_actions.changes_to(db, study.id, None)
    their_changes = staff_actions.changes_to(db, study.id, [who])
    return Participation(
        in_force,
        study.simulated_now,
        {index: ReportFacts(*facts) for index, *facts in db.execute(_REPORTS, key._asdict())},
        {index: DecisionFacts(*facts) for index, *facts in db.execute(_DECISIONS, key._asdict())},
        list(_interruptions([*study_changes, *their_changes])),
        losses_in(study_changes, their_changes, in_force.calendar),
    )


def _interruptions(changes):
    for change in changes:
        if change.action in ("reinstate", "reopen_study"):
            began = datetime.fromisoformat(change.before["status_since"])
            yield Interruption(change.before["status"], began, change.changed_at)
        elif change.action == "amend_protocol" and "days" in change.details:
            first_day = change.details["days"]["before"] + 1
            yield Interruption("not_scheduled", None, change.changed_at, first_day)
