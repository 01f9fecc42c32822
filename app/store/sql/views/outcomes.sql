CREATE VIEW audit.outcomes AS
SELECT study_id, participant_id, index, name, revision, coalesce(value_sent, value) AS value_sent,
       value, received_at, corrected_by, reason, sequence, log_position
FROM outcomes;
COMMENT ON VIEW audit.outcomes IS
    'Every further outcome, and each correction of it. value is NULL for a retraction.';
