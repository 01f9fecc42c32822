"""Give a decision's queries the right plans before a study has statistics, and fewer arguments."""

from alembic import op

revision = "0008"
down_revision = "0007"

_RECORD_POINT = """
DROP FUNCTION record_point;
CREATE FUNCTION record_point(
    added json, sequence integer, rewards integer, mean float8, squares float8
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    point record;
BEGIN
    SELECT * INTO point FROM json_to_record(added)
    AS (study text, participant text, report reports, reward rewards, decision decisions);
    IF (point.report).index IS NOT NULL THEN
        INSERT INTO reports SELECT (point.report).*;
    END IF;
    IF (point.reward).index IS NOT NULL THEN
        INSERT INTO rewards SELECT (point.reward).*;
    END IF;
    IF (point.decision).index IS NOT NULL THEN
        INSERT INTO decisions SELECT (point.decision).*;
    END IF;
    UPDATE participants
    SET (last_sequence, reward_count, reward_mean, reward_squares)
      = (sequence, rewards, mean, squares)
    WHERE (study_id, id) = (point.study, point.participant);
END $$;
COMMENT ON FUNCTION record_point IS
    'Add a report, a reward and a decision, each a row or null, and keep the running sums.';
"""


def upgrade() -> None:
    # The planner mistook this index for the primary key.
    op.drop_index("participants_study_id_plain_id_idx", "participants")
    op.create_index(op.f("participants_plain_id_idx"), "participants", ["plain_id"])
    # It reads a few neighbouring rows, for which a bitmap only costs time.
    op.execute("ALTER FUNCTION lock_participant SET enable_bitmapscan = off")
    op.execute(_RECORD_POINT)
