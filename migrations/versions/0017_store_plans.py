"""Store what becomes of each point decided ahead, just as the view of release 0.3.0 had it."""

import hmac
import json
from datetime import datetime
from itertools import groupby
from pathlib import Path

import sqlalchemy as sa
from alembic import op

revision = "0017"
down_revision = "0016"

# The columns are those of a plan's seal, in its order.
PLANS = """
SELECT study_id, seed, participant_id, index, number, moment, at, utc_offset, unavailable_reason,
       cause, stage, requested_available, withheld, told_at, caused_by, changed_at, last_sequence,
       log_position
FROM plans JOIN studies s ON s.id = study_id WHERE study_id = %s ORDER BY participant_id, number
"""
SEAL_PLANS = sa.text("""
UPDATE plans SET seal = sealed.seal
FROM unnest(CAST(:numbers AS int[]), CAST(:seals AS bytea[])) AS sealed (number, seal)
WHERE (study_id, participant_id, plans.number) = (:study, :who, sealed.number);
UPDATE participants SET (plan_count, plans_reviewed, plans_seal) = (:count, :reviewed, :tally)
WHERE (study_id, id) = (:study, :who)
""")


def upgrade() -> None:
    db = op.get_bind()
    script = Path(__file__).with_suffix(".sql").read_text(encoding="utf-8")
    db.exec_driver_sql(script, execution_options={"no_parameters": True})
    op.execute("ALTER TABLE plans DISABLE TRIGGER append_only")
    for (study_id,) in db.exec_driver_sql("SELECT DISTINCT study_id FROM plans").all():
        rows = db.exec_driver_sql(PLANS, (study_id,))
        for who, theirs in groupby(rows, key=lambda row: row.participant_id):
            plans = list(theirs)
            seed, count, reviewed = plans[0].seed, len(plans), plans[0].log_position
            values = {"study": study_id, "who": who, "count": count, "reviewed": reviewed}
            values["numbers"] = [plan.number for plan in plans]
            values["seals"] = [seal(seed, *plan[2:]) for plan in plans]
            db.execute(SEAL_PLANS, values | {"tally": seal(seed, "plans", who, count, reviewed)})
    op.execute("ALTER TABLE plans ENABLE TRIGGER append_only")


def seal(seed: str, *values: object) -> bytes:
    """It repeats the service's formula, so that no later change there can alter this migration."""
    text = json.dumps(values, separators=(",", ":"), default=datetime.timestamp)
    return hmac.digest(seed.encode(), text.encode(), "sha256")[:16]
