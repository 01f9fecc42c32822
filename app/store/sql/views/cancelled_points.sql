CREATE VIEW audit.cancelled_points AS
SELECT study_id, participant_id, index, cause FROM audit.planned_points
WHERE unavailable_reason = 'cancelled';
COMMENT ON VIEW audit.cancelled_points IS
    'The points that were decided ahead, and then cancelled by a stop, a cap or a move. An offline '
    'phone may have shown them all the same.';
