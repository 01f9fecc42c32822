-- What counts is the status at the point's moment, as far as it was logged before the point's report.
-- So the answer for a point never changes once the phone has asked for it.
CREATE VIEW audit.cancelled_points AS
SELECT d.study_id, d.participant_id, d.index
FROM decisions d
JOIN participants p ON (p.study_id, p.id) = (d.study_id, d.participant_id)
JOIN audit.studies s ON s.study_id = d.study_id
LEFT JOIN reports r ON (r.study_id, r.participant_id, r.index) = (d.study_id, d.participant_id, d.index)
CROSS JOIN LATERAL (
    SELECT (p.start_date + d.day + coalesce(s.protocol ->> 'day_starts_at', '00:00')::time)
               AT TIME ZONE (':' || p.timezone) - interval '1 second' AS ends
) its_day
CROSS JOIN LATERAL (
    SELECT coalesce(r.at, CASE WHEN r.received_at <= ends THEN r.received_at END, d.at, ends) AS moment,
           coalesce(r.log_position, 2147483647) AS logged
) seen
WHERE d.assumed_report IS NOT NULL AND (
    r.index IS NULL AND (
        d.day > (s.protocol ->> 'days')::int
        OR p.start_date + d.day - 1 NOT BETWEEN coalesce(p.consent_start_date, '-infinity')
                                            AND coalesce(p.consent_end_date, 'infinity')
    ) OR (
        SELECT c.after ->> 'status' <> 'active' FROM staff_actions c
        WHERE c.study_id = d.study_id AND c.subject IS NULL AND c.after ? 'status'
          AND c.number <= logged AND c.changed_at <= moment
        ORDER BY c.number DESC LIMIT 1
    ) OR (
        SELECT status = 'withdrawn' OR status = 'paused' AND coalesce(
            moment < paused_until::timestamp AT TIME ZONE (':' || p.timezone), true
        ) FROM (
            SELECT (array_agg(c.after ->> 'status' ORDER BY c.number DESC)
                        FILTER (WHERE c.after ? 'status'))[1] AS status,
                   (array_agg(c.after ->> 'paused_until' ORDER BY c.number DESC)
                        FILTER (WHERE c.after ? 'paused_until'))[1] AS paused_until
            FROM staff_actions c WHERE (c.study_id, c.subject) = (d.study_id, d.participant_id COLLATE "default")
            AND c.number <= logged AND c.changed_at <= moment
        ) own
    )
);
COMMENT ON VIEW audit.cancelled_points IS
    'The points that were decided ahead, and fall in a pause, or after a withdrawal, a closing, the '
    'end of consent or the last day. An offline phone may have shown them all the same.';
