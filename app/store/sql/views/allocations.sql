CREATE VIEW audit.allocations AS
SELECT study_id, participant_id, number, stage, arm, basis, cause, period, stratum, block, place,
       day, allocated_at, log_position
FROM allocations;
COMMENT ON VIEW audit.allocations IS
    'How each participant came to their arm: at enrolment, where stage is NULL, and in each stage. '
    'basis: drawn, drawn_while_excluded (so staff could see it before including them), given, or '
    'not_qualified (for the cause in cause).';
