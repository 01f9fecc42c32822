-- The rules are those of app/trial/participants/point_status.py, and a test holds the view to them.
-- Every count reads this view, so it looks records up a week at a time, and not for each point.
-- A condition on `week` therefore saves more than one on `date`.
-- OFFSET 0 keeps PostgreSQL from working a value out again wherever it is used.
CREATE VIEW audit.points AS
WITH slots AS (
    SELECT *, count(*) OVER (PARTITION BY study_id)::int AS each_day,
           min(position) OVER own AS first_position, lead(position) OVER own AS next_position
    FROM audit.slots WINDOW own AS (PARTITION BY study_id, component ORDER BY position)
), design AS MATERIALIZED (
    SELECT study_id, status = 'closed' AS closed, (protocol ->> 'days')::int AS days,
           CASE WHEN status = 'closed' THEN status_since ELSE study_time END AS study_time,
           coalesce(protocol ->> 'day_starts_at', '00:00')::time AS day_start,
           (protocol ->> 'late_hours')::float8 * interval '1 hour' AS grace,
           (SELECT closed_before FROM studies WHERE id = study_id) AS closed_before,
           protocol ->> 'design' = 'miwaves' AS has_surveys, lost_until IS NOT NULL AS has_losses,
           times, components, each_day, fixed, steps, goes_by_weekday, every_days, first_days, only_in,
           (SELECT max(step) FROM unnest(steps) step) + further_reach * each_day AS longest_step
    FROM audit.studies JOIN (
        SELECT study_id, array_agg(time_of_day ORDER BY position) AS times,
               array_agg(component ORDER BY position) AS components,
               count(*)::int AS each_day, count(*) FILTER (WHERE NOT triggered)::int AS fixed,
               bool_and(every_days = 1 AND first_day = 1 AND only_in IS NULL) AS goes_by_weekday,
               array_agg(every_days ORDER BY position) AS every_days,
               array_agg(first_day ORDER BY position) AS first_days,
               array_agg(only_in ORDER BY position) AS only_in,
               7 * (max(every_days) - 1) AS further_reach
        FROM slots GROUP BY study_id
    ) day USING (study_id) JOIN (
        -- For each point of a week, from Monday on: how far off its component's next point is.
        -- It is -1 where the point is not scheduled, and 0 for an event, which has no next.
        SELECT study_id, array_agg(CASE
            WHEN weekday <> ALL (weekdays) THEN -1
            WHEN triggered THEN 0
            ELSE coalesce(next_position, first_position + each_day * (
                SELECT min((later - weekday + 6) % 7 + 1) FROM unnest(weekdays) later
            )) - position
        END ORDER BY weekday, position) AS steps
        FROM slots, generate_series(1, 7) weekday GROUP BY study_id
    ) week USING (study_id)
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
SELECT p.study_id, p.id AS participant_id, t.index, t.day, s.times[t.position] AS time_of_day, t.date,
       CASE
           WHEN t.step < 0 THEN 'not_scheduled'
           WHEN t.is_lost THEN 'lost'
           WHEN t.is_cancelled THEN 'cancelled'
           WHEN t.is_ahead AND NOT t.is_reported THEN 'unconfirmed'
           WHEN t.is_decided THEN 'decided'
           ELSE undecided.status
       END AS status,
       p.excluded, s.components[t.position] AS component, p.arm, seen.at, seen.utc_offset,
       t.is_ahead AS decided_ahead, w.week, t.position > s.fixed AS triggered,
       coalesce(asked.contact <> 'awaited', false) AS due, asked.contact,
       CASE
           WHEN t.index = ANY (own.rewarded) THEN 'received'
           WHEN t.step > 0 AND t.index + t.step = ANY (own.surveys)
                AND (t.is_decided OR asked.contact IS NOT NULL) THEN 'received'
           WHEN t.is_lost THEN NULL
           WHEN asked.contact IS NULL AND NOT (t.step = 0 AND t.is_decided) THEN NULL
           WHEN t.index + t.step = ANY (their.lost) THEN NULL
           WHEN t.step > 0 AND t.index + t.step = ANY (own.reported) THEN 'missing'
           WHEN outcome.day >= their.stopped_day THEN NULL
           WHEN outcome.day < their.today THEN 'missing'
           ELSE 'awaited'
       END AS outcome,
       p.start_date + outcome.day - 1 AS outcome_date
FROM participants p
JOIN design s USING (study_id)
CROSS JOIN LATERAL (
    SELECT today, withdrawn_day, last_reported,
           greatest(first_open_day, closed_day + 1) AS first_open_day,
           least(withdrawn_day, CASE WHEN s.closed THEN today END) AS stopped_day,
           greatest(1, p.consent_start_date - p.start_date + 1) AS first_day,
           least(s.days, p.consent_end_date - p.start_date + 1) AS last_day,
           -- What is recorded stays in view, also after a move westwards or a shortening of the trial.
           greatest((last_decided + s.each_day - 1) / s.each_day, least(s.days, greatest(
               today, first_open_day - 1, closed_day, (last_reported + s.each_day - 1) / s.each_day
           ))) AS days_in_view,
           EXISTS (
               SELECT FROM breaks WHERE study_id = p.study_id AND coalesce(participant_id, p.id) = p.id
           ) AS has_breaks,
           CASE WHEN s.has_losses THEN ARRAY(
               SELECT index FROM decisions
               WHERE (study_id, participant_id) = (p.study_id, p.id) AND unavailable_reason = 'lost'
               UNION ALL
               SELECT index FROM audit.lost_points l
               WHERE (study_id, participant_id) = (p.study_id, p.id) AND NOT EXISTS (
                   SELECT FROM decisions
                   WHERE (study_id, participant_id, index) = (p.study_id, p.id, l.index) OFFSET 0
               )
           ) ELSE '{}' END AS lost
    FROM (
        -- Their day at an instant is the first to end after it. If none does, all theirs are over.
        SELECT coalesce((
                   SELECT date FROM local_days
                   WHERE (timezone, day_starts_at) = (p.timezone, s.day_start)
                     AND ends > s.study_time ORDER BY ends LIMIT 1
               ), '9999-01-01') - p.start_date + 1 AS today,
               coalesce((
                   SELECT date FROM local_days
                   WHERE (timezone, day_starts_at) = (p.timezone, s.day_start)
                     AND ends > greatest(s.study_time - s.grace, s.closed_before) ORDER BY ends LIMIT 1
               ), '9999-01-01') - p.start_date + 1 AS first_open_day,
               CASE WHEN p.status = 'withdrawn' THEN (
                   SELECT date FROM local_days
                   WHERE (timezone, day_starts_at) = (p.timezone, s.day_start)
                     AND ends > p.status_since ORDER BY ends LIMIT 1
               ) END - p.start_date + 1 AS withdrawn_day,
               p.closed_through - p.start_date + 1 AS closed_day,
               coalesce((
                   SELECT index FROM reports WHERE (study_id, participant_id) = (p.study_id, p.id)
                   ORDER BY index DESC LIMIT 1
               ), 0) AS last_reported,
               coalesce((
                   SELECT index FROM decisions WHERE (study_id, participant_id) = (p.study_id, p.id)
                   ORDER BY index DESC LIMIT 1
               ), 0) AS last_decided
        OFFSET 0
    ) found
    OFFSET 0
) their
CROSS JOIN LATERAL (
    SELECT week, (week - 1) * 7 * s.each_day + 1 AS first,
           least(week * 7, their.days_in_view) * s.each_day AS last
    FROM generate_series(1, (their.days_in_view + 6) / 7) week
) w
-- The numbers of the week's points that have each kind of record. Reports go on to the next point.
CROSS JOIN LATERAL (
    SELECT reports.*, ahead.*, ARRAY(
        SELECT index FROM decisions
        WHERE (study_id, participant_id) = (p.study_id, p.id) AND index BETWEEN w.first AND w.last
    ) AS decided, CASE WHEN NOT s.has_surveys THEN ARRAY(
        SELECT index FROM (
            SELECT DISTINCT ON (index) index, reward FROM rewards
            WHERE (study_id, participant_id) = (p.study_id, p.id) AND index BETWEEN w.first AND w.last
            ORDER BY index DESC, revision DESC
        ) newest WHERE reward IS NOT NULL
    ) END AS rewarded
    FROM (
        SELECT coalesce(array_agg(index), '{}') AS reported,
               array_agg(index) FILTER (WHERE s.has_surveys AND report -> 'finished_ema' = 'true')
                   AS surveys
        FROM reports WHERE (study_id, participant_id) = (p.study_id, p.id)
        AND index BETWEEN w.first AND w.last + s.longest_step
    ) reports, (
        -- A decision has a plan if, and only if, its origin is 'ahead'.
        SELECT coalesce(array_agg(index), '{}') AS ahead,
               coalesce(array_agg(index) FILTER (WHERE unavailable_reason = 'cancelled'), '{}')
                   AS cancelled
        FROM (
            SELECT DISTINCT ON (index) index, unavailable_reason FROM plans
            WHERE p.plan_count > 0 AND (study_id, participant_id) = (p.study_id, p.id)
              AND index BETWEEN w.first AND w.last
            ORDER BY index DESC, number DESC
        ) newest
    ) ahead
    OFFSET 0
) own
-- The slots that have a time of day, and those that events have taken.
CROSS JOIN LATERAL (
    SELECT index, day, position, p.start_date + day - 1 AS date,
           CASE
               WHEN s.goes_by_weekday THEN weekly.step
               WHEN day < s.first_days[position] OR NOT s.only_in[position] ? p.arm
                    OR (day - s.first_days[position]) % s.every_days[position] <> 0 THEN -1
               WHEN s.every_days[position] = 1 OR position + weekly.step <= s.each_day
                    THEN weekly.step
               -- The next point is the component's first, on the next of its days.
               ELSE (position + weekly.step - 1) % s.each_day + 1 - position + s.each_day * (
                   SELECT min(later)
                   FROM generate_series(1, 7) turn, LATERAL (
                       SELECT turn * s.every_days[position] AS later
                   ) days
                   WHERE s.steps[(weekday + later) % 7 * s.each_day + position] >= 0
               )
           END AS step,
           index = ANY (own.reported) AS is_reported, index = ANY (own.decided) AS is_decided,
           index = ANY (own.ahead) AS is_ahead, index = ANY (own.cancelled) AS is_cancelled,
           index = ANY (their.lost) AS is_lost
    FROM (
        SELECT index, (index - 1) / s.each_day + 1 AS day, (index - 1) % s.each_day + 1 AS position
        FROM (SELECT generate_series(w.first, w.last) AS index) every
    ) numbered,
    LATERAL (SELECT (p.start_date + day - 1 - '1900-01-01') % 7 AS weekday) calendar,
    LATERAL (SELECT s.steps[weekday * s.each_day + position] AS step) weekly
    WHERE position <= s.fixed OR index = ANY (own.reported)
    OFFSET 0
) t
-- What would have become of the point without a decision.
CROSS JOIN LATERAL (
    SELECT CASE
        WHEN t.is_reported THEN CASE
            -- The report came after the withdrawal, to bring the last reward.
            WHEN p.accept_late_data AND t.day >= their.withdrawn_day AND p.status_since <= (
                SELECT received_at FROM reports
                WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index)
            ) THEN 'withdrawn'
            ELSE 'reported'
        END
        WHEN t.date < p.consent_start_date OR t.date > p.consent_end_date THEN 'outside_consent'
        WHEN t.day >= their.withdrawn_day THEN 'withdrawn'
        WHEN t.day > s.days AND t.index > their.last_reported THEN 'not_scheduled'
        WHEN t.day >= their.first_open_day AND (t.index > their.last_reported OR NOT EXISTS (
            SELECT FROM reports WHERE (study_id, participant_id) = (p.study_id, p.id)
            AND index > t.index AND component IS NOT DISTINCT FROM s.components[t.position]
        )) THEN CASE WHEN s.closed THEN 'closed' ELSE 'pending' END
        WHEN their.has_breaks THEN coalesce((
            SELECT min(b.status) FROM breaks b, local_days l
            WHERE b.study_id = p.study_id AND coalesce(b.participant_id, p.id) = p.id
              AND (l.timezone, l.day_starts_at, l.date) = (p.timezone, s.day_start, t.date)
              AND t.day >= b.first_day AND b.began < l.ends AND b.ended >= l.ends
        ), 'missed')
        ELSE 'missed'
    END AS status
) undecided
CROSS JOIN LATERAL (
    SELECT CASE
        WHEN t.step <= 0 OR t.is_lost THEN NULL
        WHEN t.is_decided AND NOT t.is_cancelled AND (t.is_reported OR NOT t.is_ahead) THEN 'made'
        WHEN t.day NOT BETWEEN their.first_day AND their.last_day THEN NULL
        ELSE CASE undecided.status
            WHEN 'reported' THEN CASE WHEN t.is_decided THEN 'made' ELSE 'report_only' END
            WHEN 'missed' THEN 'missing'
            WHEN 'pending' THEN CASE WHEN t.day < their.today THEN 'missing' ELSE 'awaited' END
        END
    END AS contact
    OFFSET 0
) asked
-- An outcome comes at the component's next point. The last one is due with the last day.
CROSS JOIN LATERAL (
    SELECT greatest(t.day, least((t.index + t.step - 1) / s.each_day + 1, their.last_day)) AS day
) outcome
-- Being an aggregate, it has just one row, so a query that does not use it leaves it out.
LEFT JOIN LATERAL (
    SELECT coalesce(min(r.at), min(plan.at), min(d.at)) AS at,
           coalesce(min(r.utc_offset), min(plan.utc_offset), min(d.utc_offset)) AS utc_offset
    FROM (SELECT) one
    LEFT JOIN reports r ON (r.study_id, r.participant_id, r.index) = (p.study_id, p.id, t.index)
    LEFT JOIN (
        SELECT at, utc_offset FROM audit.planned_points
        WHERE t.is_ahead AND (study_id, participant_id, index) = (p.study_id, p.id, t.index) OFFSET 0
    ) plan ON true
    LEFT JOIN (
        SELECT at, utc_offset FROM decisions
        WHERE t.is_decided AND NOT t.is_ahead
          AND (study_id, participant_id, index) = (p.study_id, p.id, t.index) OFFSET 0
    ) d ON true
) seen ON true
WHERE NOT p.erased AND (t.step >= 0 OR t.is_reported);
COMMENT ON VIEW audit.points IS
    'Every scheduled or reported point whose day has begun, or that is decided ahead. status: decided, '
    'reported (but not decided), unconfirmed (decided ahead, and not yet reported), cancelled, '
    'pending (still open), missed, withdrawn, outside_consent, closed (the study was), '
    'not_scheduled (not on that day or in that arm, or past the last day then in force) or '
    'lost (with the database). contact: made, report_only or missing if the point is due; awaited '
    'if it will be; otherwise NULL. outcome: received or missing if it is due; awaited if it will '
    'be, on outcome_date; otherwise NULL.';
