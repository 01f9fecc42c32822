"""Who cannot be reached by a study that sends SMS."""

from datetime import datetime

from sqlalchemy import Connection, text

# Those who take part now, or will within a day.
_WITHOUT_A_NUMBER = text("""
SELECT p.participant_id FROM audit.participants p
WHERE p.study_id = :study AND p.status = 'active' AND NOT p.opted_out
  AND p.takes_part_from <= :now + interval '1 day' AND p.takes_part_until > :now
  AND EXISTS (SELECT FROM channels WHERE study_id = :study AND kind = 'twilio')
  AND NOT EXISTS (
      SELECT FROM contacts c
      WHERE (c.study_id, c.participant_id) = (:study, p.participant_id) AND phone IS NOT NULL
  )
ORDER BY 1
""")


def without_a_number(db: Connection, study_id: str, now: datetime) -> list[str]:
    """Return the ids of those who are to get an SMS soon, and have no phone number."""
    return list(db.scalars(_WITHOUT_A_NUMBER, {"study": study_id, "now": now}))
