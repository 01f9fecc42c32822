ALTER TABLE studies ADD closed_before timestamptz;
ALTER TABLE participants
    ADD closed_through date, ADD plan_count integer, ADD plans_reviewed integer, ADD plans_seal bytea;
CREATE INDEX participants_planning_idx ON participants (plans_reviewed) WHERE plans_reviewed IS NOT NULL;
ALTER TABLE decisions ADD origin text NOT NULL DEFAULT 'asked'
    CONSTRAINT decisions_origin_check CHECK (origin IN ('asked', 'ahead', 'dispatched'));
ALTER TABLE decisions ALTER origin DROP DEFAULT, DISABLE TRIGGER append_only;
UPDATE decisions SET origin = 'ahead' WHERE assumed_report IS NOT NULL;
ALTER TABLE decisions ENABLE TRIGGER append_only;
COMMENT ON COLUMN studies.closed_before IS 'Days that ended by then stay closed for decisions.';
COMMENT ON COLUMN participants.closed_through IS 'Days up to this date stay closed for decisions.';
COMMENT ON COLUMN participants.plan_count IS 'How many rows they have in plans, if any.';
COMMENT ON COLUMN participants.plans_reviewed IS 'The log position that their coming points heed.';
COMMENT ON COLUMN participants.plans_seal IS 'A keyed hash of those two.';
COMMENT ON COLUMN decisions.origin IS 'For a point decided ahead, plans says whether its draw stands.';

CREATE TABLE plans (
    study_id TEXT COLLATE "C" NOT NULL,
    participant_id TEXT COLLATE "C" NOT NULL,
    index INTEGER NOT NULL,
    number INTEGER NOT NULL,
    moment TIMESTAMP WITH TIME ZONE NOT NULL,
    at TIMESTAMP WITH TIME ZONE,
    utc_offset INTEGER,
    unavailable_reason TEXT,
    cause TEXT,
    stage TEXT NOT NULL,
    requested_available BOOLEAN,
    withheld BOOLEAN NOT NULL,
    told_at TIMESTAMP WITH TIME ZONE,
    caused_by INTEGER,
    changed_at TIMESTAMP WITH TIME ZONE NOT NULL,
    last_sequence INTEGER NOT NULL,
    log_position INTEGER NOT NULL,
    seal BYTEA NOT NULL,
    CONSTRAINT plans_pkey PRIMARY KEY (study_id, participant_id, index, number),
    CONSTRAINT plans_study_id_participant_id_index_fkey FOREIGN KEY(study_id, participant_id, index) REFERENCES decisions (study_id, participant_id, index),
    CONSTRAINT plans_stage_check CHECK (stage IN ('open', 'passed', 'reported', 'asked'))
);
COMMENT ON TABLE plans IS 'What is to become of each point decided ahead. Its highest number is in force. Append-only.';
COMMENT ON COLUMN plans.index IS 'The decision point t, from 1.';
COMMENT ON COLUMN plans.number IS 'Counts the participant''s plans, from 1.';
COMMENT ON COLUMN plans.moment IS 'What happened before it settles whether the point counts.';
COMMENT ON COLUMN plans.at IS 'The notification time.';
COMMENT ON COLUMN plans.utc_offset IS 'Of the phone''s clock at that time, in seconds.';
COMMENT ON COLUMN plans.unavailable_reason IS 'cancelled, requested or a cap. NULL if it stands.';
COMMENT ON COLUMN plans.cause IS 'Of a cancellation: a stop, a cap or moved.';
COMMENT ON COLUMN plans.stage IS 'open, passed (the phone has named a later point), reported or asked.';
COMMENT ON COLUMN plans.requested_available IS 'What the phone said, when it asked.';
COMMENT ON COLUMN plans.withheld IS 'It stands, but the phone was told to show nothing.';
COMMENT ON COLUMN plans.told_at IS 'When the phone asked, which is its message''s time for the caps.';
COMMENT ON COLUMN plans.caused_by IS 'The point whose message cancelled it.';
COMMENT ON COLUMN plans.changed_at IS 'On the study''s clock.';
COMMENT ON COLUMN plans.last_sequence IS 'Of the participant''s latest record at the time.';
COMMENT ON COLUMN plans.log_position IS 'The length of the study''s staff log at the time.';
COMMENT ON COLUMN plans.seal IS 'A keyed hash of what cannot be recomputed.';

-- Release 0.3.0 did not note whether a report came with a request, so each is taken to have.
INSERT INTO plans (
    study_id, participant_id, index, number, moment, at, utc_offset, unavailable_reason, stage,
    withheld, told_at, changed_at, last_sequence, log_position, seal
)
SELECT d.study_id, d.participant_id, d.index,
       row_number() OVER (PARTITION BY d.study_id, d.participant_id ORDER BY d.index),
       coalesce(d.at, r.at, (
           p.start_date + d.day - 1 + coalesce(a.protocol ->> 'day_starts_at', '00:00')::time
       ) AT TIME ZONE (':' || p.timezone)),
       d.at, d.utc_offset, CASE WHEN c.index IS NOT NULL THEN 'cancelled' END,
       CASE WHEN r.index IS NULL THEN 'open' ELSE 'asked' END, false, r.at, a.study_time,
       p.last_sequence, s.log_length, ''
FROM decisions d
JOIN participants p ON (p.study_id, p.id) = (d.study_id, d.participant_id)
JOIN studies s ON s.id = d.study_id
JOIN audit.studies a ON a.study_id = d.study_id
LEFT JOIN reports r ON (r.study_id, r.participant_id, r.index) = (d.study_id, d.participant_id, d.index)
LEFT JOIN audit.cancelled_points c
    ON (c.study_id, c.participant_id, c.index) = (d.study_id, d.participant_id, d.index)
WHERE d.origin = 'ahead';

CREATE VIEW audit.plans AS
SELECT study_id, participant_id, index, number, changed_at, moment, at, utc_offset,
       unavailable_reason, cause, caused_by, stage, requested_available, withheld, told_at,
       log_position
FROM plans;
COMMENT ON VIEW audit.plans IS
    'Each time that a point decided ahead was planned, moved, cancelled, restored or asked for.';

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

CREATE OR REPLACE VIEW audit.cancelled_points AS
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
       coalesce(plan.withheld, false) AS withheld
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

CREATE OR REPLACE VIEW audit.sent_against_expected AS
SELECT d.study_id, participant_id, count(*) AS decisions, sum(action) AS sent,
       sum(probability) AS expected, sum(probability * (1 - probability)) AS variance,
       sum(action - probability) / sqrt(nullif(sum(probability * (1 - probability)), 0)) AS z,
       p.excluded
FROM decisions d JOIN participants p ON (p.study_id, p.id) = (d.study_id, d.participant_id)
WHERE available AND (origin <> 'ahead' OR (
    SELECT unavailable_reason IS NULL FROM plans
    WHERE (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY number DESC LIMIT 1
))
GROUP BY d.study_id, participant_id, p.excluded;
COMMENT ON VIEW audit.sent_against_expected IS
    'Per participant: the messages that stand, against the sum of their probabilities.';

-- Adding a change to the log is what makes it, so nothing can change without a record.
CREATE OR REPLACE FUNCTION apply_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.subject IS NULL THEN
        UPDATE studies s SET (
            status, status_since, protocol_version, lost_from, lost_until, closed_before
        ) = (
            SELECT status, status_since, protocol_version, lost_from, lost_until, closed_before
            FROM jsonb_populate_record(s, NEW.after)
        ) WHERE id = NEW.study_id;
        RETURN NULL;
    END IF;
    UPDATE participants p SET (
        start_date, timezone, consent_start_date, consent_end_date, notification_times, status,
        status_since, paused_until, excluded, erased, attributes_version, accept_late_data,
        closed_through
    ) = (
        SELECT start_date, timezone, consent_start_date, consent_end_date, notification_times,
               status, status_since, paused_until, excluded, erased, attributes_version,
               accept_late_data, closed_through
        FROM jsonb_populate_record(p, NEW.after)
    ) WHERE study_id = NEW.study_id AND id = NEW.subject;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION apply_erasure() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY[
        'refusals', 'attributes', 'deliveries', 'reward_uses', 'rewards', 'outcomes', 'plans',
        'decisions', 'reports'
    ] LOOP
        EXECUTE format('DELETE FROM %I WHERE study_id = $1 AND participant_id = $2', name)
        USING NEW.study_id, NEW.subject;
    END LOOP;
    UPDATE participants SET (last_sequence, reward_count, reward_mean, reward_squares) = (0, 0, 0, 0),
        (plan_count, plans_reviewed, plans_seal) = (NULL, NULL, NULL)
    WHERE study_id = NEW.study_id AND id = NEW.subject;
    -- Naming the versions lets it use the primary key.
    DELETE FROM participant_posteriors
    WHERE study_id = NEW.study_id AND participant_id = NEW.subject
      AND policy_version = ANY (ARRAY(SELECT version FROM policies WHERE study_id = NEW.study_id));
    RETURN NULL;
END $$;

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
           p.reward_squares, p.last_sequence, p.arm, p.closed_through, p.plan_count,
           p.plans_reviewed
    INTO start_date, timezone, consent_start_date, consent_end_date,
         notification_times, status, status_since, paused_until, excluded, erased,
         attributes_version, accept_late_data, reward_count, reward_mean,
         reward_squares, last_sequence, arm, closed_through, plan_count,
         plans_reviewed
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

CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON plans
EXECUTE FUNCTION refuse_change('DELETE');
CREATE OR REPLACE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE OF
    id, clock, starts_at, seed, created_at, status, status_since, protocol_version, lost_from,
    lost_until, sealed_since, seal, closed_before
ON studies EXECUTE FUNCTION refuse_change('UPDATE');
CREATE OR REPLACE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version, accept_late_data, arm, stratum, block, place, closed_through
ON participants EXECUTE FUNCTION refuse_change('UPDATE');
CREATE OR REPLACE TRIGGER as_logged AFTER DELETE ON plans
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE OR REPLACE TRIGGER as_logged AFTER UPDATE OF
    id, clock, starts_at, seed, created_at, status, status_since, protocol_version, lost_from,
    lost_until, sealed_since, seal, closed_before
ON studies FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged(
    status, status_since, protocol_version, lost_from, lost_until, closed_before
);
CREATE OR REPLACE TRIGGER as_logged AFTER UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version, accept_late_data, arm, stratum, block, place, closed_through
ON participants FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged(
    start_date, timezone, consent_start_date, consent_end_date, notification_times, status,
    status_since, paused_until, excluded, erased, attributes_version, accept_late_data,
    closed_through
);
