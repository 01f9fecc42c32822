ALTER TABLE reports ADD at timestamptz, ADD utc_offset integer;
ALTER TABLE decisions
    ADD at timestamptz, ADD utc_offset integer, ADD assumed_report jsonb, ADD budget jsonb,
    -- A point that is decided ahead has no report yet.
    DROP CONSTRAINT decisions_study_id_participant_id_index_fkey,
    ADD CONSTRAINT decisions_study_id_participant_id_fkey
        FOREIGN KEY (study_id, participant_id) REFERENCES participants (study_id, id);
CREATE INDEX reports_at_idx ON reports (at, participant_id) WHERE at IS NOT NULL;
CREATE INDEX decisions_messages_idx ON decisions (study_id, participant_id, index) WHERE action = 1;
COMMENT ON COLUMN reports.at IS 'When the phone made the request, if it said.';
COMMENT ON COLUMN reports.utc_offset IS 'Of the phone''s clock at that time, in seconds.';
COMMENT ON COLUMN decisions.at IS 'When the phone asked; or, decided ahead, the notification time.';
COMMENT ON COLUMN decisions.utc_offset IS 'Of the phone''s clock at that time, in seconds.';
COMMENT ON COLUMN decisions.assumed_report IS 'Only if it was decided ahead: what stood in for its report.';
COMMENT ON COLUMN decisions.budget IS 'Under that policy, the inputs of the probability.';
COMMENT ON COLUMN decisions.unavailable_reason IS 'lost, stale, requested, a pause, or a limit''s key.';
COMMENT ON COLUMN studies.lost_until IS 'After a loss: the restore''s time, plus any ahead_days.';

DROP FUNCTION lock_participant;
CREATE FUNCTION lock_participant(
    study text, participant text, point integer, of_component text, reach integer,
    message_reach integer, read_whole integer
) RETURNS TABLE (
    start_date date, timezone text, consent_start_date date, consent_end_date date,
    notification_times jsonb, status text, status_since timestamptz, paused_until date,
    excluded boolean, erased boolean, attributes_version integer, accept_late_data boolean,
    study_status text, study_status_since timestamptz, protocol_version integer,
    lost_from timestamptz, lost_until timestamptz,
    reward_count integer, reward_mean float8, reward_squares float8,
    log_position integer, simulated_now timestamptz, real_now timestamptz, attributes jsonb,
    arm text, last_sequence integer, last_reported integer, point_reported boolean,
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
           p.reward_squares, p.last_sequence, p.arm
    INTO start_date, timezone, consent_start_date, consent_end_date,
         notification_times, status, status_since, paused_until, excluded, erased,
         attributes_version, accept_late_data, reward_count, reward_mean,
         reward_squares, last_sequence, arm
    FROM participants p WHERE (p.study_id, p.id) = (study, participant) FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN;
    END IF;

    -- Each later statement sees what was committed while the first two waited for their locks.
    SELECT s.status, s.status_since, s.protocol_version, s.lost_from, s.lost_until, s.log_length,
           s.simulated_now
    INTO study_status, study_status_since, protocol_version, lost_from, lost_until, log_position,
         simulated_now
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

CREATE OR REPLACE VIEW audit.slots AS
SELECT study_id,
       row_number() OVER (
           PARTITION BY study_id ORDER BY own.place NULLS LAST, c.key COLLATE "C"
       )::int AS position,
       own.time_of_day, c.key AS component,
       ARRAY(
           SELECT number::int FROM unnest(
               '{monday,tuesday,wednesday,thursday,friday,saturday,sunday}'::text[]
           ) WITH ORDINALITY AS week (name, number)
           WHERE coalesce(
               nullif(c.value -> 'weekdays', 'null') ? name,
               nullif(protocol -> 'weekdays', 'null') ? name, true
           )
       ) AS weekdays,
       own.place IS NULL AS triggered
FROM audit.studies
LEFT JOIN jsonb_each(protocol -> 'components') c ON true
CROSS JOIN LATERAL (
    SELECT * FROM jsonb_array_elements_text(protocol -> 'times_of_day') WITH ORDINALITY AS t (name, place)
    WHERE c.key IS NULL OR c.value -> 'times_of_day' ? t.name
    UNION ALL
    SELECT 'event', NULL FROM generate_series(
        1, coalesce(c.value ->> 'max_points_per_day', protocol ->> 'max_points_per_day')::int
    ) WHERE coalesce(c.value, protocol) -> 'triggered' = 'true'
) own (time_of_day, place);
COMMENT ON VIEW audit.slots IS
    'The points of a day, in the order of their numbers. Among the weekdays, 1 is Monday. '
    'Events take the triggered ones as they arrive.';

-- A point is lost if its day had begun by a restore after a loss, and it could still be decided when
-- the backup was taken: its day was open, and it had no decision and no later report.
CREATE OR REPLACE VIEW audit.lost_points AS
SELECT DISTINCT p.study_id, p.id AS participant_id, t.index,
       p.start_date + (t.index - 1) / loss.each_day AS date
FROM (
    SELECT study_id, c.number, (c.after ->> 'lost_until')::timestamptz AS ended,
           (c.after ->> 'lost_from')::timestamptz
               - (s.protocol ->> 'late_hours')::float8 * interval '1 hour' AS open_since,
           (SELECT max(position) FROM audit.slots WHERE study_id = s.study_id) AS each_day,
           (s.protocol ->> 'days')::int AS days,
           coalesce(s.protocol ->> 'day_starts_at', '00:00')::interval AS day_start
    FROM audit.changes c JOIN audit.studies s USING (study_id)
    WHERE c.action = 'restored' AND c.after ? 'lost_until'
      AND NOT (s.status = 'closed' AND s.status_since <= (c.after ->> 'lost_from')::timestamptz)
    OFFSET 0  -- once for each loss, and not for each participant
) loss
JOIN audit.slots slot USING (study_id)
JOIN participants p USING (study_id)
CROSS JOIN LATERAL (
    SELECT greatest(
               (loss.open_since AT TIME ZONE (':' || p.timezone) - loss.day_start)::date,
               p.consent_start_date, p.start_date
           ) - p.start_date + 1 AS first_day,
           least(
               (loss.ended AT TIME ZONE (':' || p.timezone) - loss.day_start)::date,
               p.consent_end_date, p.start_date + loss.days - 1,
               CASE WHEN p.status = 'withdrawn'
                    THEN (p.status_since AT TIME ZONE (':' || p.timezone))::date - 1 END
           ) - p.start_date + 1 AS last_day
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

-- A colon before a time zone keeps PostgreSQL from reading CET or EET as a fixed offset.
CREATE OR REPLACE VIEW audit.points AS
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

CREATE OR REPLACE VIEW audit.missing_points AS
SELECT * FROM audit.points WHERE status IN ('missed', 'reported');
COMMENT ON VIEW audit.missing_points IS 'The points that should have had a decision, and have none.';

CREATE OR REPLACE VIEW audit.decision_trace AS
SELECT study_id, participant_id, index, d.day, d.time_of_day, d.decided_at, r.report,
       d.requested_available, d.available, d.state, d.dosage, d.policy_version, d.advantage_mean,
       d.advantage_variance, d.delayed_effect, d.probability, d.fallback, d.seed, d.draw, d.action,
       d.features, w.reward, w.reward_sd, w.engineered_reward,
       w.first_policy_version AS reward_first_used_by,
       (
           -- The furthest that the message got.
           SELECT e.status FROM deliveries e
           WHERE (e.study_id, e.participant_id, e.index) = (d.study_id, d.participant_id, d.index)
           ORDER BY array_position(ARRAY['opened', 'shown', 'failed'], e.status) LIMIT 1
       ) AS delivery,
       d.software_version, d.recorded_at, d.protocol_version, d.unavailable_reason, d.log_position,
       d.warm_up, d.message, d.message_probability, d.message_draw, r.notes,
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
       d.factors, d.at, d.utc_offset, d.assumed_report IS NOT NULL AS decided_ahead, d.assumed_report,
       d.budget
FROM decisions d
LEFT JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN LATERAL (
    SELECT reward, reward_sent, reward_sd, engineered_reward, revision, first_policy_version
    FROM rewards LEFT JOIN reward_uses USING (study_id, participant_id, index, revision)
    WHERE (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY revision DESC LIMIT 1
) w ON true;
COMMENT ON VIEW audit.decision_trace IS
    'Each decision from report to state, advantage, probability, draw, action, delivery and reward.';

CREATE OR REPLACE VIEW audit.reports AS
SELECT study_id, participant_id, index, day, time_of_day, report, sequence, received_at,
       log_position, notes, component, at, utc_offset
FROM reports;
COMMENT ON VIEW audit.reports IS 'Every report as received, with or without a decision.';
