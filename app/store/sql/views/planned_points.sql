CREATE VIEW audit.planned_points AS
SELECT study_id, participant_id, index, moment, at, utc_offset, unavailable_reason, cause, withheld,
       stage, requested_available, told_at
FROM plans p WHERE NOT EXISTS (
    SELECT FROM plans later
    WHERE (later.study_id, later.participant_id, later.index) = (p.study_id, p.participant_id, p.index)
      AND later.number > p.number
);
COMMENT ON VIEW audit.planned_points IS
    'Each point that was decided ahead, as it stands now. Its draw counts where unavailable_reason '
    'is NULL.';
