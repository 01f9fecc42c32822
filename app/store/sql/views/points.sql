-- A colon before a time zone keeps PostgreSQL from reading CET or EET as a fixed offset.
CREATE VIEW audit.points AS
WITH design AS MATERIALIZED (
    SELECT study_id, status = 'closed' AS closed, (protocol ->> 'days')::int AS days,
           CASE WHEN status = 'closed' THEN status_since ELSE study_time END AS study_time,
           times, components, weekdays, each_day, fixed,
           coalesce(protocol ->> 'day_starts_at', '00:00')::interval AS day_start,
           (protocol ->> 'late_hours')::float8 * interval '1 hour' AS grace,
           lost_until IS NOT NULL AS has_losses
    FROM audit.studies JOIN (
        SELECT study_id, array_agg(time_of_day ORDER BY position) AS times,
               array_agg(component ORDER BY position) AS components,
               array_agg(array_to_string(weekdays, '') ORDER BY position) AS weekdays,
               count(*)::int AS each_day, count(*) FILTER (WHERE NOT triggered)::int AS fixed
        FROM audit.slots GROUP BY study_id
    ) slots USING (study_id)
), breaks AS MATERIALIZED (
    -- Times, now over, in which no decision was due: so their points were not missed.
    SELECT study_id, participant_id, before ->> 'status' AS status, 1 AS first_day,
           (before ->> 'status_since')::timestamptz AS began, changed_at AS ended
    FROM audit.changes WHERE action IN ('reinstate', 'reopen_study')
    UNION ALL
    SELECT study_id, NULL, 'not_scheduled', (details #>> '{days,before}')::int + 1, '-infinity',
           changed_at
    FROM audit.changes WHERE action = 'amend_protocol' AND details ? 'days'
)
SELECT p.study_id, p.id AS participant_id, t.index, n.day, t.time_of_day, t.date,
       CASE
           WHEN NOT t.scheduled THEN 'not_scheduled'
           WHEN d.unavailable_reason = 'lost' THEN 'lost'
           WHEN d.is_ahead AND EXISTS (
               SELECT FROM audit.cancelled_points c
               WHERE (c.study_id, c.participant_id, c.index) = (p.study_id, p.id, t.index) OFFSET 0
           ) THEN 'cancelled'
           WHEN d.is_ahead AND r.index IS NULL THEN 'unconfirmed'
           WHEN d.index IS NOT NULL THEN 'decided'
           WHEN t.index = ANY (last.lost) THEN 'lost'
           WHEN p.accept_late_data AND p.status_since < t.ends AND p.status_since <= r.received_at
               THEN 'withdrawn'  -- the report came afterwards, to bring the last reward
           WHEN r.index IS NOT NULL THEN 'reported'
           WHEN t.date < p.consent_start_date OR t.date > p.consent_end_date THEN 'outside_consent'
           WHEN p.status = 'withdrawn' AND p.status_since < t.ends THEN 'withdrawn'
           WHEN n.day > s.days AND t.index > last.reported THEN 'not_scheduled'
           WHEN s.study_time < t.ends + s.grace AND (t.index > last.reported OR NOT EXISTS (
               SELECT FROM reports WHERE (study_id, participant_id) = (p.study_id, p.id)
               AND index > t.index AND component IS NOT DISTINCT FROM t.component
           )) THEN CASE WHEN s.closed THEN 'closed' ELSE 'pending' END
           ELSE coalesce((
               SELECT min(b.status) FROM breaks b
               WHERE b.study_id = p.study_id AND coalesce(b.participant_id, p.id) = p.id
                 AND n.day >= b.first_day AND b.began < t.ends AND b.ended >= t.ends
           ), 'missed')
       END AS status,
       p.excluded, t.component, p.arm, coalesce(r.at, d.at) AS at,
       coalesce(r.utc_offset, d.utc_offset) AS utc_offset, coalesce(d.is_ahead, false) AS decided_ahead
FROM participants p
JOIN design s USING (study_id)
CROSS JOIN LATERAL (
    SELECT coalesce(max(index), 0) AS reported, (
        SELECT day FROM decisions WHERE (study_id, participant_id) = (p.study_id, p.id)
        ORDER BY index DESC LIMIT 1
    ) AS day_decided, CASE WHEN s.has_losses THEN ARRAY(
        SELECT index FROM audit.lost_points WHERE (study_id, participant_id) = (p.study_id, p.id)
    ) END AS lost
    FROM reports WHERE (study_id, participant_id) = (p.study_id, p.id)
) last
-- What is recorded stays in view, also after a move westwards or a shortening of the trial.
CROSS JOIN generate_series(1, greatest(last.day_decided, least(s.days, greatest(
    (s.study_time AT TIME ZONE (':' || p.timezone) - s.day_start)::date - p.start_date + 1,
    (last.reported + s.each_day - 1) / s.each_day
)))) AS n (day)
-- The day's slots that have a time of day, and those that events have taken.
CROSS JOIN LATERAL (
    SELECT generate_series(1, s.fixed)
    UNION ALL
    SELECT index - (n.day - 1) * s.each_day FROM reports
    WHERE s.each_day > s.fixed AND (study_id, participant_id) = (p.study_id, p.id)
      AND index BETWEEN (n.day - 1) * s.each_day + s.fixed + 1 AND n.day * s.each_day
) slot (position)
CROSS JOIN LATERAL (
    SELECT (n.day - 1) * s.each_day + slot.position AS index,
           s.times[slot.position] AS time_of_day, s.components[slot.position] AS component,
           p.start_date + n.day - 1 AS date,
           (p.start_date + n.day + s.day_start) AT TIME ZONE (':' || p.timezone) AS ends,
           strpos(
               s.weekdays[slot.position], extract(isodow FROM p.start_date + n.day - 1)::text
           ) > 0 AS scheduled
) t
-- LIMIT makes these look-ups. As plain joins they would read the whole study for a few participants.
LEFT JOIN LATERAL (
    SELECT index, unavailable_reason, assumed_report IS NOT NULL AS is_ahead, at, utc_offset
    FROM decisions
    WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index) LIMIT 1
) d ON true
LEFT JOIN LATERAL (
    SELECT index, received_at, at, utc_offset FROM reports
    WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index) LIMIT 1
) r ON true
WHERE NOT p.erased AND (t.scheduled OR r.index IS NOT NULL);
COMMENT ON VIEW audit.points IS
    'Every scheduled or reported point whose day has begun, or that is decided ahead. status: decided, '
    'reported (but not decided), unconfirmed (decided ahead, and not yet reported), cancelled, '
    'pending (still open), missed, withdrawn, outside_consent, closed (the study was), '
    'not_scheduled (on another weekday, or past the last day of the protocol then in force) or '
    'lost (with the database).';
