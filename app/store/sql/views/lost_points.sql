-- A point is lost if it could be decided between a backup and its restore after a loss: its day was
-- open, and it had no decision and no later report. Phones may also hold the days ahead, but no
-- event of those. The day counts by each zone, start of the day and late_hours that has held since.
CREATE VIEW audit.lost_points AS
WITH losses AS MATERIALIZED (
    SELECT study_id, c.number, c.changed_at AS restored_at,
           (c.after ->> 'lost_until')::timestamptz AS held_until,
           (c.after ->> 'lost_from')::timestamptz - interval '1 hour' * (
               SELECT greatest(
                   (s.protocol ->> 'late_hours')::float8,
                   max((details #>> '{late_hours,before}')::float8)
               ) FROM audit.changes
               WHERE study_id = s.study_id AND action = 'amend_protocol' AND number > c.number
           ) AS open_since,
           (s.protocol ->> 'days')::int AS days, today.day_start, slots.*, ARRAY(
               SELECT today.day_start
               UNION
               SELECT (details #>> '{day_starts_at,before}')::time FROM audit.changes
               WHERE study_id = s.study_id AND action = 'amend_protocol' AND number > c.number
                 AND details ? 'day_starts_at'
           ) AS day_starts
    FROM audit.changes c JOIN audit.studies s USING (study_id),
    LATERAL (SELECT coalesce(s.protocol ->> 'day_starts_at', '00:00')::time AS day_start) today,
    LATERAL (
        SELECT count(*)::int AS each_day, count(*) FILTER (WHERE NOT triggered)::int AS fixed,
               array_agg(component ORDER BY position) AS components,
               array_agg(array_to_string(weekdays, '') ORDER BY position) AS weekdays,
               array_agg(every_days ORDER BY position) AS every_days,
               array_agg(first_day ORDER BY position) AS first_days,
               array_agg(only_in ORDER BY position) AS only_in
        FROM audit.slots WHERE study_id = s.study_id
    ) slots
    WHERE c.action = 'restored' AND c.after ? 'lost_until'
      AND NOT (s.status = 'closed' AND s.status_since <= (c.after ->> 'lost_from')::timestamptz)
)
SELECT DISTINCT p.study_id, p.id AS participant_id, t.index, slot.date
FROM losses loss
JOIN participants p USING (study_id)
CROSS JOIN unnest(loss.day_starts) AS since (day_start)
CROSS JOIN LATERAL (
    SELECT p.timezone
    UNION
    SELECT before ->> 'timezone' FROM audit.changes
    WHERE (study_id, participant_id) = (p.study_id, p.id) AND number > loss.number
      AND before ? 'timezone'
) zone
-- The local date of an instant is that of the first day to end after it.
CROSS JOIN LATERAL (
    SELECT greatest(p.consent_start_date, p.start_date, coalesce((
               SELECT date FROM local_days
               WHERE (timezone, day_starts_at) = (zone.timezone, since.day_start)
                 AND ends > loss.open_since ORDER BY ends LIMIT 1
           ), p.start_date + loss.days)) - p.start_date + 1 AS first_day,
           least(p.consent_end_date, p.start_date + loss.days - 1, (
               SELECT date FROM local_days
               WHERE (timezone, day_starts_at) = (zone.timezone, since.day_start)
                 AND ends > loss.held_until ORDER BY ends LIMIT 1
           ), CASE WHEN p.status = 'withdrawn' THEN (
               SELECT date - 1 FROM local_days
               WHERE (timezone, day_starts_at) = (p.timezone, loss.day_start)
                 AND ends > p.status_since ORDER BY ends LIMIT 1
           ) END) - p.start_date + 1 AS last_day
    OFFSET 0
) span
-- The slots that have a time of day, and those that events have taken.
CROSS JOIN LATERAL (
    SELECT (day - 1) * loss.each_day + position
    FROM generate_series(span.first_day, span.last_day) day, generate_series(1, loss.fixed) position
    UNION ALL
    SELECT index FROM reports
    WHERE loss.each_day > loss.fixed AND (study_id, participant_id) = (p.study_id, p.id)
      AND (index - 1) % loss.each_day >= loss.fixed AND index > (span.first_day - 1) * loss.each_day
      AND index <= loss.each_day * least(span.last_day, (
          SELECT date FROM local_days
          WHERE (timezone, day_starts_at) = (zone.timezone, since.day_start)
            AND ends > loss.restored_at ORDER BY ends LIMIT 1
      ) - p.start_date + 1)
) t (index)
CROSS JOIN LATERAL (
    SELECT p.start_date + (t.index - 1) / loss.each_day AS date,
           (t.index - 1) % loss.each_day + 1 AS position, (t.index - 1) / loss.each_day + 1 AS day
) slot
WHERE NOT p.erased
  AND strpos(loss.weekdays[slot.position], extract(isodow FROM slot.date)::text) > 0
  AND slot.day >= loss.first_days[slot.position]
  AND (slot.day - loss.first_days[slot.position]) % loss.every_days[slot.position] = 0
  AND (loss.only_in[slot.position] ? p.arm) IS NOT FALSE
  AND (slot.position > loss.fixed OR NOT EXISTS (
      SELECT FROM reports WHERE (study_id, participant_id) = (p.study_id, p.id) AND index > t.index
      AND component IS NOT DISTINCT FROM loss.components[slot.position] AND log_position < loss.number
      OFFSET 0
  )) AND NOT EXISTS (
      SELECT FROM decisions WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index)
      AND log_position < loss.number OFFSET 0
  );
COMMENT ON VIEW audit.lost_points IS
    'The points between a backup and its restore after a loss. Nobody knows what was decided there.';
