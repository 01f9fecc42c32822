ALTER TABLE participants ADD arm text, ADD stratum text COLLATE "C", ADD block integer, ADD place integer;
COMMENT ON COLUMN participants.arm IS 'It never changes.';
COMMENT ON COLUMN participants.stratum IS
    'A keyed hash. This and the next two are NULL unless the arm was drawn.';
COMMENT ON COLUMN participants.place IS 'Within that block.';
CREATE UNIQUE INDEX participants_seat_key ON participants (stratum, block, place)
WHERE stratum IS NOT NULL;

ALTER TABLE reports ADD component text;
ALTER TABLE decisions ADD component text;

DROP FUNCTION lock_participant;
CREATE FUNCTION lock_participant(
    study text, participant text, point integer, of_component text, reach integer,
    read_whole integer
) RETURNS TABLE (
    start_date date, timezone text, consent_start_date date, consent_end_date date,
    notification_times jsonb, status text, status_since timestamptz, paused_until date,
    excluded boolean, erased boolean, attributes_version integer, accept_late_data boolean,
    study_status text, study_status_since timestamptz, protocol_version integer,
    lost_from timestamptz, lost_until timestamptz,
    reward_count integer, reward_mean float8, reward_squares float8,
    log_position integer, simulated_now timestamptz, real_now timestamptz, attributes jsonb,
    arm text, last_sequence integer, last_reported integer, point_reported boolean,
    decided integer[], actions smallint[], rewarded integer[], rewards float8[],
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
    -- Those without a reward_sd are retracted, or of a component that does not learn.
    SELECT coalesce(array_agg(index), '{}'), coalesce(array_agg(reward), '{}') INTO rewarded, rewards
    FROM (
        SELECT * FROM (
            SELECT DISTINCT ON (index) index, reward, reward_sd FROM rewards
            WHERE (study_id, participant_id) = (study, participant)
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
    'on: the actions and rewards within `reach`, or all rewards if there are at most `read_whole`.';

CREATE OR REPLACE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version, accept_late_data, arm, stratum, block, place
ON participants EXECUTE FUNCTION refuse_change('UPDATE');

CREATE OR REPLACE TRIGGER as_logged AFTER UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version, accept_late_data, arm, stratum, block, place
ON participants FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged(
    start_date, timezone, consent_start_date, consent_end_date, notification_times, status,
    status_since, paused_until, excluded, erased, attributes_version, accept_late_data
);

CREATE VIEW audit.slots AS
SELECT study_id,
       row_number() OVER (PARTITION BY study_id ORDER BY t.place, c.key COLLATE "C")::int AS position,
       t.time_of_day, c.key AS component,
       ARRAY(
           SELECT number::int FROM unnest(
               '{monday,tuesday,wednesday,thursday,friday,saturday,sunday}'::text[]
           ) WITH ORDINALITY AS week (name, number)
           WHERE coalesce(
               nullif(c.value -> 'weekdays', 'null') ? name,
               nullif(protocol -> 'weekdays', 'null') ? name, true
           )
       ) AS weekdays
FROM audit.studies
CROSS JOIN jsonb_array_elements_text(protocol -> 'times_of_day') WITH ORDINALITY AS t (time_of_day, place)
LEFT JOIN jsonb_each(protocol -> 'components') c ON true
WHERE c.key IS NULL OR c.value -> 'times_of_day' ? t.time_of_day;
COMMENT ON VIEW audit.slots IS
    'The points of a day, in the order of their numbers. Among the weekdays, 1 is Monday.';

CREATE OR REPLACE VIEW audit.participants AS
SELECT study_id, p.id AS participant_id, start_date, timezone,
       CASE WHEN pause.over THEN 'active' ELSE p.status END AS status,
       CASE WHEN pause.over THEN pause_end(p) ELSE p.status_since END AS status_since,
       consent_start_date, consent_end_date, enrolled_at,
       CASE WHEN NOT pause.over THEN paused_until END AS paused_until, excluded, erased,
       accept_late_data, arm, CASE WHEN arm IS NOT NULL THEN stratum IS NOT NULL END AS arm_drawn
FROM participants p JOIN studies s ON s.id = p.study_id,
LATERAL (SELECT pause_end(p) <= coalesce(s.simulated_now, now()) AS over) pause;
COMMENT ON VIEW audit.participants IS 'Everyone enrolled, as they stand now.';

CREATE OR REPLACE VIEW audit.reports AS
SELECT study_id, participant_id, index, day, time_of_day, report, sequence, received_at,
       log_position, notes, component
FROM reports;
COMMENT ON VIEW audit.reports IS 'Every report as received, with or without a decision.';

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
       (SELECT arm FROM participants p WHERE (p.study_id, p.id) = (d.study_id, d.participant_id)) AS arm
FROM decisions d
JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN LATERAL (
    SELECT reward, reward_sent, reward_sd, engineered_reward, revision, first_policy_version
    FROM rewards LEFT JOIN reward_uses USING (study_id, participant_id, index, revision)
    WHERE (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY revision DESC LIMIT 1
) w ON true;
COMMENT ON VIEW audit.decision_trace IS
    'Each decision from report to state, advantage, probability, draw, action, delivery and reward.';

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
           (s.protocol ->> 'days')::int AS days
    FROM audit.changes c JOIN audit.studies s USING (study_id)
    WHERE c.action = 'restored' AND c.after ? 'lost_until'
      AND NOT (s.status = 'closed' AND s.status_since <= (c.after ->> 'lost_from')::timestamptz)
    OFFSET 0  -- once for each loss, and not for each participant
) loss
JOIN audit.slots slot USING (study_id)
JOIN participants p USING (study_id)
CROSS JOIN LATERAL (
    SELECT greatest(
               (loss.open_since AT TIME ZONE (':' || p.timezone))::date,
               p.consent_start_date, p.start_date
           ) - p.start_date + 1 AS first_day,
           least(
               (loss.ended AT TIME ZONE (':' || p.timezone))::date,
               p.consent_end_date, p.start_date + loss.days - 1,
               CASE WHEN p.status = 'withdrawn'
                    THEN (p.status_since AT TIME ZONE (':' || p.timezone))::date - 1 END
           ) - p.start_date + 1 AS last_day
) span
CROSS JOIN generate_series(
    (span.first_day - 1) * loss.each_day + slot.position, span.last_day * loss.each_day, loss.each_day
) AS t (index)
WHERE NOT p.erased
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
           times, components, weekdays,
           (protocol ->> 'late_hours')::float8 * interval '1 hour' AS grace,
           lost_until IS NOT NULL AS has_losses
    FROM audit.studies JOIN (
        SELECT study_id, array_agg(time_of_day ORDER BY position) AS times,
               array_agg(component ORDER BY position) AS components,
               array_agg(array_to_string(weekdays, '') ORDER BY position) AS weekdays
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
SELECT p.study_id, p.id AS participant_id, t.index, n.day, slot.time_of_day, t.date,
       CASE
           WHEN NOT t.scheduled THEN 'not_scheduled'
           WHEN d.unavailable_reason = 'lost' THEN 'lost'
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
               AND index > t.index AND component IS NOT DISTINCT FROM slot.component
           )) THEN CASE WHEN s.closed THEN 'closed' ELSE 'pending' END
           ELSE coalesce((
               SELECT min(b.status) FROM breaks b
               WHERE b.study_id = p.study_id AND coalesce(b.participant_id, p.id) = p.id
                 AND n.day >= b.first_day AND b.began < t.ends AND b.ended >= t.ends
           ), 'missed')
       END AS status,
       p.excluded, slot.component, p.arm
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
    (s.study_time AT TIME ZONE (':' || p.timezone))::date - p.start_date + 1,
    (last.reported + cardinality(s.times) - 1) / cardinality(s.times)
)))) AS n (day)
CROSS JOIN unnest(s.times, s.components, s.weekdays)
    WITH ORDINALITY AS slot (time_of_day, component, weekdays, position)
CROSS JOIN LATERAL (
    SELECT (n.day - 1) * cardinality(s.times) + slot.position::int AS index,
           p.start_date + n.day - 1 AS date,
           (p.start_date + n.day)::timestamp AT TIME ZONE (':' || p.timezone) AS ends,
           strpos(slot.weekdays, extract(isodow FROM p.start_date + n.day - 1)::text) > 0 AS scheduled
) t
-- LIMIT makes these look-ups. As plain joins they would read the whole study for a few participants.
LEFT JOIN LATERAL (
    SELECT index, unavailable_reason FROM decisions
    WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index) LIMIT 1
) d ON true
LEFT JOIN LATERAL (
    SELECT index, received_at FROM reports
    WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index) LIMIT 1
) r ON true
WHERE NOT p.erased AND (t.scheduled OR r.index IS NOT NULL);
COMMENT ON VIEW audit.points IS
    'Every scheduled or reported point whose day has begun. status: decided, reported (but not decided), '
    'pending (still open), missed, withdrawn, outside_consent, closed (the study was), '
    'not_scheduled (on another weekday, or past the last day of the protocol then in force) or '
    'lost (with the database).';

CREATE OR REPLACE VIEW audit.missing_points AS
SELECT * FROM audit.points WHERE status IN ('missed', 'reported');
COMMENT ON VIEW audit.missing_points IS 'The points that should have had a decision, and have none.';
