-- A point is lost if its day had begun by a restore after a loss, and it could still be decided when
-- the backup was taken: its day was open, and it had no decision and no later report.
CREATE VIEW audit.lost_points AS
SELECT DISTINCT p.study_id, p.id AS participant_id, t.index,
       p.start_date + (t.index - 1) / loss.each_day AS date
FROM (
    SELECT study_id, c.number, (c.after ->> 'lost_until')::timestamptz AS ended,
           (c.after ->> 'lost_from')::timestamptz
               - (s.protocol ->> 'late_hours')::float8 * interval '1 hour' AS open_since,
           (SELECT max(position) FROM audit.slots WHERE study_id = s.study_id) AS each_day,
           (s.protocol ->> 'days')::int AS days,
           coalesce(s.protocol ->> 'day_starts_at', '00:00')::time AS day_start
    FROM audit.changes c JOIN audit.studies s USING (study_id)
    WHERE c.action = 'restored' AND c.after ? 'lost_until'
      AND NOT (s.status = 'closed' AND s.status_since <= (c.after ->> 'lost_from')::timestamptz)
    OFFSET 0  -- once for each loss, and not for each participant
) loss
JOIN audit.slots slot USING (study_id)
JOIN participants p USING (study_id)
-- The local date of an instant is that of the first day to end after it.
CROSS JOIN LATERAL (
    SELECT greatest(p.consent_start_date, p.start_date, coalesce((
               SELECT date FROM local_days
               WHERE (timezone, day_starts_at) = (p.timezone, loss.day_start)
                 AND ends > loss.open_since ORDER BY ends LIMIT 1
           ), p.start_date + loss.days)) - p.start_date + 1 AS first_day,
           least(p.consent_end_date, p.start_date + loss.days - 1, (
               SELECT date FROM local_days
               WHERE (timezone, day_starts_at) = (p.timezone, loss.day_start)
                 AND ends > loss.ended ORDER BY ends LIMIT 1
           ), (
               SELECT date - 1 FROM local_days
               WHERE (timezone, day_starts_at) = (p.timezone, loss.day_start)
                 AND p.status = 'withdrawn' AND ends > p.status_since ORDER BY ends LIMIT 1
           )) - p.start_date + 1 AS last_day
    OFFSET 0
) span
CROSS JOIN generate_series(
    (span.first_day - 1) * loss.each_day + slot.position, span.last_day * loss.each_day, loss.each_day
) AS t (index)
WHERE NOT p.erased AND NOT slot.triggered
  AND extract(isodow FROM p.start_date + (t.index - 1) / loss.each_day) = ANY (slot.weekdays)
  AND NOT EXISTS (
      SELECT FROM reports WHERE (study_id, participant_id) = (p.study_id, p.id) AND index > t.index
      AND component IS NOT DISTINCT FROM slot.component AND log_position < loss.number
  ) AND NOT EXISTS (
      SELECT FROM decisions WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index)
      AND log_position < loss.number
  );
COMMENT ON VIEW audit.lost_points IS
    'The points between a backup and its restore after a loss. Nobody knows what was decided there.';
