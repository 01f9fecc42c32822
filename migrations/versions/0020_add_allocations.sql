-- Whether someone was excluded at enrolment is in the first change of that, if there is one.
INSERT INTO allocations (
    study_id, participant_id, number, arm, basis, stratum, block, place, period, allocated_at,
    log_position, last_sequence, plan_count
)
SELECT study_id, id, 0, arm, CASE
           WHEN stratum IS NULL THEN 'given'
           WHEN coalesce(first_change.was_excluded, excluded) THEN 'drawn_while_excluded'
           ELSE 'drawn'
       END, stratum, block, place, 1, enrolled_at, log_position, 0, 0
FROM participants LEFT JOIN (
    SELECT DISTINCT ON (study_id, subject) study_id, subject AS id,
           before -> 'excluded' = 'true' AS was_excluded
    FROM staff_actions WHERE after IS NOT NULL AND before ? 'excluded'
    ORDER BY study_id, subject, number
) first_change USING (study_id, id)
WHERE arm IS NOT NULL;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON allocations
EXECUTE FUNCTION refuse_change();

CREATE VIEW audit.allocations AS
SELECT study_id, participant_id, number, stage, arm, basis, cause, period, stratum, block, place,
       day, allocated_at, log_position
FROM allocations;
COMMENT ON VIEW audit.allocations IS
    'How each participant came to their arm: at enrolment, where stage is NULL, and in each stage. '
    'basis: drawn, drawn_while_excluded (so staff could see it before including them), given, or '
    'not_qualified (for the cause in cause).';

CREATE OR REPLACE VIEW audit.participants AS
WITH design AS MATERIALIZED (
    SELECT study_id, status = 'closed' AS closed, study_time, (protocol ->> 'days')::int AS days,
           coalesce(protocol ->> 'day_starts_at', '00:00')::time AS day_start,
           (study_time AT TIME ZONE 'UTC')::date AS utc_date
    FROM audit.studies
)
SELECT study_id, p.id AS participant_id, start_date, timezone, standing.status,
       CASE WHEN pause.over THEN (
           SELECT begins FROM local_days
           WHERE (timezone, day_starts_at, date) = (p.timezone, s.day_start, p.paused_until)
       ) ELSE p.status_since END AS status_since,
       consent_start_date, consent_end_date, enrolled_at,
       CASE WHEN NOT pause.over THEN paused_until END AS paused_until, excluded, erased,
       accept_late_data, arm, (
           SELECT basis = 'drawn' FROM allocations a
           WHERE (a.study_id, a.participant_id, a.number) = (p.study_id, p.id, 0)
       ) AS arm_drawn,
       local.today - start_date + 1 AS day,
       CASE
           WHEN erased THEN 'erased'
           WHEN excluded THEN 'excluded'
           WHEN p.status = 'withdrawn' THEN 'withdrawn'
           WHEN s.closed OR local.today >= start_date + s.days THEN 'finished'
           WHEN local.today < start_date THEN 'not started'
           ELSE standing.status
       END AS phase,
       (
           SELECT begins FROM local_days WHERE (timezone, day_starts_at) = (p.timezone, s.day_start)
           AND date = span.first_date AND date <= span.last_date
       ) AS takes_part_from,
       (
           SELECT ends FROM local_days WHERE (timezone, day_starts_at) = (p.timezone, s.day_start)
           AND date = span.last_date AND date >= span.first_date
       ) AS takes_part_until
FROM participants p JOIN design s USING (study_id)
LEFT JOIN (
    SELECT study_id, timezone, max(date) AS today FROM design JOIN local_days
    ON day_starts_at = day_start AND begins <= study_time
       AND ends > study_time AND ends < study_time + interval '2 days'
    GROUP BY study_id, timezone
) zone USING (study_id, timezone),
-- Where local_days lacks their today, it is days from any date of theirs, and UTC's date will do.
LATERAL (SELECT coalesce(zone.today, s.utc_date) AS today) local,
LATERAL (SELECT CASE WHEN p.status = 'paused' THEN p.paused_until <= local.today END AS over) pause,
LATERAL (SELECT CASE WHEN pause.over THEN 'active' ELSE p.status END AS status) standing,
LATERAL (
    SELECT greatest(start_date, consent_start_date) AS first_date,
           least(start_date + s.days - 1, consent_end_date) AS last_date
) span;
COMMENT ON VIEW audit.participants IS
    'Everyone enrolled, as they stand now. day and phase go by their own time zone. They take part '
    'on the days of the protocol that lie within their consent dates.';

DROP TRIGGER append_only ON participants;
DROP TRIGGER as_logged ON participants;
ALTER TABLE participants DROP stratum, DROP block, DROP place;
CREATE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version, accept_late_data, arm, closed_through
ON participants EXECUTE FUNCTION refuse_change('UPDATE');
CREATE TRIGGER as_logged AFTER UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version, accept_late_data, arm, closed_through
ON participants FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged(
    start_date, timezone, consent_start_date, consent_end_date, notification_times, status,
    status_since, paused_until, excluded, erased, attributes_version, accept_late_data,
    closed_through
);

DROP FUNCTION lock_participant;
CREATE FUNCTION lock_participant(
    study text, participant text, point integer, of_component text, reach integer,
    message_reach integer, read_whole integer
) RETURNS TABLE (
    start_date date, timezone text, consent_start_date date, consent_end_date date,
    notification_times jsonb, status text, status_since timestamptz, paused_until date,
    excluded boolean, erased boolean, attributes_version integer, accept_late_data boolean,
    closed_through date,
    study_status text, study_status_since timestamptz, protocol_version integer,
    lost_from timestamptz, lost_until timestamptz, closed_before timestamptz,
    reward_count integer, reward_mean float8, reward_squares float8,
    log_position integer, simulated_now timestamptz, real_now timestamptz, attributes jsonb,
    plan_count integer, plans_reviewed integer,
    arm text, stages jsonb, last_sequence integer, last_reported integer, point_reported boolean,
    decided integer[], actions smallint[], sent integer[], sent_at timestamptz[],
    rewarded integer[], rewards float8[],
    policy_version integer, participants_used integer, noise_variance float8, mean bytea,
    advantage_covariance bytea, policy_failure text
) LANGUAGE plpgsql
-- The plans are the same for all arguments, and planning anew would take longer than running them.
SET plan_cache_mode = force_generic_plan
-- It reads a few neighbouring rows, for which a bitmap only costs time.
SET enable_bitmapscan = off AS $$
BEGIN
    PERFORM lock_gate(study, false);
    SELECT p.start_date, p.timezone, p.consent_start_date, p.consent_end_date,
           p.notification_times, p.status, p.status_since, p.paused_until, p.excluded, p.erased,
           p.attributes_version, p.accept_late_data, p.reward_count, p.reward_mean,
           p.reward_squares, p.last_sequence, p.arm, p.closed_through, p.plan_count,
           p.plans_reviewed, p.stages
    INTO start_date, timezone, consent_start_date, consent_end_date,
         notification_times, status, status_since, paused_until, excluded, erased,
         attributes_version, accept_late_data, reward_count, reward_mean,
         reward_squares, last_sequence, arm, closed_through, plan_count,
         plans_reviewed, stages
    FROM participants p WHERE (p.study_id, p.id) = (study, participant) FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN;
    END IF;

    -- Each later statement sees what was committed while the first two waited for their locks.
    SELECT s.status, s.status_since, s.protocol_version, s.lost_from, s.lost_until, s.log_length,
           s.simulated_now, s.closed_before
    INTO study_status, study_status_since, protocol_version, lost_from, lost_until, log_position,
         simulated_now, closed_before
    FROM studies s WHERE s.id = study;
    real_now := clock_timestamp();
    IF attributes_version > 0 THEN
        SELECT a.attributes INTO attributes FROM attributes a
        WHERE (study_id, participant_id, version) = (study, participant, attributes_version);
    END IF;
    last_reported := coalesce((
        SELECT index FROM reports WHERE (study_id, participant_id) = (study, participant)
        AND (of_component IS NULL OR component = of_component) ORDER BY index DESC LIMIT 1
    ), 0);
    point_reported := false;
    IF point <= last_reported THEN
        point_reported := EXISTS (
            SELECT FROM reports WHERE (study_id, participant_id, index) = (study, participant, point)
        );
    END IF;
    SELECT coalesce(array_agg(index), '{}'), coalesce(array_agg(action), '{}') INTO decided, actions
    FROM decisions WHERE (study_id, participant_id) = (study, participant)
    AND index BETWEEN point - reach AND point + reach;
    IF message_reach > 0 THEN
        SELECT array_agg(index), array_agg(coalesce(at, decided_at)) INTO sent, sent_at
        FROM decisions WHERE (study_id, participant_id) = (study, participant) AND action = 1
        AND index BETWEEN point - message_reach AND point + message_reach;
    END IF;
    -- Those without a reward_sd are retracted, or of a component that does not learn.
    SELECT coalesce(array_agg(index), '{}'), coalesce(array_agg(reward), '{}') INTO rewarded, rewards
    FROM (
        SELECT * FROM (
            SELECT DISTINCT ON (index) index, reward, reward_sd FROM rewards
            WHERE (study_id, participant_id) = (study, participant)
              AND index >= CASE WHEN read_whole IS NULL THEN point - reach ELSE 0 END
              AND index <= CASE WHEN reward_count > read_whole THEN point ELSE 2147483647 END
            ORDER BY index DESC, revision DESC
        ) in_force WHERE reward_sd IS NOT NULL OR index BETWEEN point - reach AND point
        ORDER BY index DESC
        LIMIT reach + 1 + CASE WHEN reward_count > read_whole THEN 3 ELSE reward_count END
    ) newest;

    -- A policy that cannot be read must not fail the transaction: the decision then falls back.
    BEGIN
        SELECT latest.version, latest.participants_used, latest.noise_variance,
               array_send(own.mean), array_send(own.advantage_covariance)
        INTO policy_version, participants_used, noise_variance, mean, advantage_covariance
        FROM (
            SELECT p.version, p.participants_used, p.noise_variance FROM policies p
            WHERE study_id = study ORDER BY p.version DESC LIMIT 1
        ) latest
        LEFT JOIN participant_posteriors own
            ON (own.study_id, own.policy_version, own.participant_id)
             = (study, latest.version, participant);
    EXCEPTION WHEN OTHERS OR query_canceled THEN
        policy_failure := SQLERRM;
    END;
    RETURN NEXT;
END $$;
COMMENT ON FUNCTION lock_participant IS
    'Lock a participant until the transaction ends, and return what a record at the point depends '
    'on: the actions and rewards within `reach`, the messages within `message_reach`, and all '
    'rewards if there are at most `read_whole`.';

CREATE OR REPLACE VIEW audit.decision_trace AS
SELECT study_id, participant_id, index, d.day, d.time_of_day, d.decided_at, r.report,
       coalesce(plan.requested_available, d.requested_available) AS requested_available,
       d.available AND counts AS available, d.state, d.dosage, d.policy_version, d.advantage_mean,
       d.advantage_variance, d.delayed_effect,
       CASE WHEN counts THEN d.probability ELSE 0 END AS probability,
       d.fallback AND counts AS fallback, d.seed, d.draw,
       CASE WHEN counts THEN d.action ELSE 0::smallint END AS action,
       d.features, w.reward, w.reward_sd, w.engineered_reward,
       w.first_policy_version AS reward_first_used_by,
       (
           -- The furthest that the message got.
           SELECT e.status FROM deliveries e
           WHERE (e.study_id, e.participant_id, e.index) = (d.study_id, d.participant_id, d.index)
           ORDER BY array_position(ARRAY['opened', 'shown', 'failed'], e.status) LIMIT 1
       ) AS delivery,
       d.software_version, d.recorded_at, d.protocol_version,
       CASE WHEN counts THEN d.unavailable_reason ELSE plan.unavailable_reason END
           AS unavailable_reason,
       d.log_position, d.warm_up AND counts AS warm_up,
       CASE WHEN counts THEN d.message END AS message,
       CASE WHEN counts THEN d.message_probability END AS message_probability,
       CASE WHEN counts THEN d.message_draw END AS message_draw, r.notes,
       coalesce(w.reward_sent, w.reward) AS reward_sent, w.revision AS reward_revision,
       d.slow_dosage, d.send_rate, d.wear_effect, d.carryover_features,
       (
           SELECT jsonb_object_agg(name, value) FROM (
               SELECT DISTINCT ON (name) name, value FROM outcomes o
               WHERE (o.study_id, o.participant_id, o.index) = (d.study_id, d.participant_id, d.index)
               ORDER BY name, revision DESC
           ) in_force WHERE value IS NOT NULL
       ) AS outcomes,
       d.component,
       (SELECT arm FROM participants p WHERE (p.study_id, p.id) = (d.study_id, d.participant_id)) AS arm,
       CASE WHEN counts THEN d.factors END AS factors,
       CASE WHEN d.origin = 'ahead' THEN plan.at ELSE d.at END AS at,
       CASE WHEN d.origin = 'ahead' THEN plan.utc_offset ELSE d.utc_offset END AS utc_offset,
       d.origin = 'ahead' AS decided_ahead, d.assumed_report, d.budget, d.origin,
       plan.unavailable_reason IS NOT DISTINCT FROM 'cancelled' AS cancelled,
       coalesce(plan.withheld, false) AS withheld, d.stages
FROM decisions d
LEFT JOIN LATERAL (
    SELECT unavailable_reason, requested_available, withheld, at, utc_offset FROM plans
    WHERE d.origin = 'ahead'
      AND (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY number DESC LIMIT 1
) plan ON true
-- A cancelled point shows its draw, since a phone may have acted on it.
CROSS JOIN LATERAL (SELECT coalesce(plan.unavailable_reason = 'cancelled', true)) draw (counts)
LEFT JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN LATERAL (
    SELECT reward, reward_sent, reward_sd, engineered_reward, revision, first_policy_version
    FROM rewards LEFT JOIN reward_uses USING (study_id, participant_id, index, revision)
    WHERE (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY revision DESC LIMIT 1
) w ON true;
COMMENT ON VIEW audit.decision_trace IS
    'Each decision from report to state, advantage, probability, draw, action, delivery and reward.';

CREATE OR REPLACE VIEW audit.slots AS
SELECT study_id,
       row_number() OVER (
           PARTITION BY study_id ORDER BY own.place NULLS LAST, c.key COLLATE "C"
       )::int AS position,
       own.time_of_day, c.key AS component, c.weekdays, own.place IS NULL AS triggered,
       coalesce(c.value ->> 'every_days', parsed.protocol ->> 'every_days', '1')::int AS every_days,
       coalesce(c.value ->> 'first_day', parsed.protocol ->> 'first_day', '1')::int AS first_day,
       nullif(c.value -> 'only_in', 'null') AS only_in
FROM audit.studies s
-- With OFFSET, a protocol is parsed once, and not anew for each weekday of each slot.
CROSS JOIN LATERAL (SELECT s.protocol OFFSET 0) parsed
CROSS JOIN LATERAL (
    SELECT key, value, ARRAY(
        SELECT number::int FROM unnest(
            '{monday,tuesday,wednesday,thursday,friday,saturday,sunday}'::text[]
        ) WITH ORDINALITY AS week (name, number)
        WHERE coalesce(
            nullif(value -> 'weekdays', 'null') ? name,
            nullif(parsed.protocol -> 'weekdays', 'null') ? name, true
        )
    ) AS weekdays
    FROM (SELECT) at_least_one LEFT JOIN jsonb_each(parsed.protocol -> 'components') ON true
    OFFSET 0
) c
CROSS JOIN LATERAL (
    SELECT * FROM jsonb_array_elements_text(parsed.protocol -> 'times_of_day')
        WITH ORDINALITY AS t (name, place)
    WHERE c.key IS NULL OR c.value -> 'times_of_day' ? t.name
    UNION ALL
    SELECT 'event', NULL FROM generate_series(
        1, coalesce(c.value ->> 'max_points_per_day', parsed.protocol ->> 'max_points_per_day')::int
    ) WHERE coalesce(c.value, parsed.protocol) -> 'triggered' = 'true'
) own (time_of_day, place);
COMMENT ON VIEW audit.slots IS
    'The points of a day, in the order of their numbers. Among the weekdays, 1 is Monday. '
    'Events take the triggered ones as they arrive.';

-- A point is lost if it could be decided between a backup and its restore after a loss: its day was
-- open, and it had no decision and no later report. Phones may also hold the days ahead, but no
-- event of those. The day counts by each zone, start of the day and late_hours that has held since.
CREATE OR REPLACE VIEW audit.lost_points AS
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

-- The rules are those of app/trial/participants/point_status.py, and a test holds the view to them.
-- Every count reads this view, so it looks records up a week at a time, and not for each point.
-- A condition on `week` therefore saves more than one on `date`.
-- OFFSET 0 keeps PostgreSQL from working a value out again wherever it is used.
CREATE OR REPLACE VIEW audit.points AS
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
