CREATE VIEW audit.plans AS
SELECT study_id, participant_id, index, number, changed_at, moment, at, utc_offset,
       unavailable_reason, cause, caused_by, stage, requested_available, withheld, told_at,
       log_position
FROM plans;
COMMENT ON VIEW audit.plans IS
    'Each time that a point decided ahead was planned, moved, cancelled, restored or asked for.';
