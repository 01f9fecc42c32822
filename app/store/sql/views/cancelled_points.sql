CREATE VIEW audit.cancelled_points AS
SELECT study_id, participant_id, index, cause FROM audit.planned_points p
WHERE unavailable_reason = 'cancelled' AND NOT EXISTS (
    -- A lost point stays lost, as in audit.points, whatever becomes of its plan.
    SELECT FROM decisions d
    WHERE (d.study_id, d.participant_id, d.index) = (p.study_id, p.participant_id, p.index)
      AND d.unavailable_reason = 'lost'
);
COMMENT ON VIEW audit.cancelled_points IS
    'The points that were decided ahead, and then cancelled by a stop, a cap or a move. An offline '
    'phone may have shown them all the same.';
