CREATE VIEW audit.changes AS
SELECT study_id, number, subject AS participant_id, action, changed_at, recorded_at, actor, key_id,
       reason, before, after, details
FROM staff_actions WHERE after IS NOT NULL;
COMMENT ON VIEW audit.changes IS
    'Each change to a participant or, where participant_id is NULL, to the study. It was in force '
    'for a report or decision whose log_position is at least its number.';
