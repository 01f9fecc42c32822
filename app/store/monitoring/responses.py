"""SQL for how participants respond where the service makes their reports itself.

There, a report is no sign of life, and a reward may stand for a question that got no answer.
"""

from app.store.monitoring.count_scope import IN_COMPONENT, OF_PARTICIPANT

# The closed questions that may have reached the participant `p`, with their `day` and whether each
# `is_answered`. In a study that asks none, PostgreSQL drops all of this before it plans.
QUESTIONS = f"""(
    SELECT day, index IN (
        SELECT index FROM readings WHERE {OF_PARTICIPANT} AND meaning = 'answer'
    ) AS is_answered
    FROM outbox JOIN decisions USING (study_id, participant_id, index)
    WHERE :asks_questions AND {OF_PARTICIPANT} AND {IN_COMPONENT} AND type = 'question'
      AND may_have_gone AND status <> 'failed' AND closed_at IS NOT NULL
) question"""
# A join that counts those for each `p`.
QUESTION_COUNTS = f"""LATERAL (
    SELECT count(*) AS questions, count(*) FILTER (WHERE is_answered) AS answers FROM {QUESTIONS}
) asked"""
# The two sides of the share that is called adherence, given that join and `PARTICIPANT_COUNTS`.
ADHERED = "CASE WHEN :asks_questions THEN answers ELSE outcomes END"
ADHERENCE_DUE = "CASE WHEN :asks_questions THEN questions ELSE outcomes_due END"


def _last_contact(which_readings: str) -> str:
    """Return the SQL for when `p` last sent a report of their own, or a reply of this kind."""
    last_report = f"SELECT received_at FROM reports WHERE {OF_PARTICIPANT}"
    return f"""CASE WHEN NOT :is_dispatched THEN ({last_report} ORDER BY index DESC LIMIT 1)
    ELSE greatest((
        {last_report} AND component = ANY (CAST(:asked_components AS text[]))
        ORDER BY index DESC LIMIT 1
    ), (
        SELECT received_at FROM readings WHERE {OF_PARTICIPANT} AND {which_readings}
        ORDER BY number DESC LIMIT 1
    )) END"""


LAST_CONTACT = _last_contact("meaning <> 'unanswered'")
# For blinded staff. All arms are asked alike, but another reply's time can tell of a message.
LAST_ANSWER = _last_contact("meaning = 'answer'")
