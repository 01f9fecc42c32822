-- The defaults are for the existing rows, and are dropped below.
ALTER TABLE participants
    ADD attributes_version integer NOT NULL DEFAULT 0, ADD last_sequence integer NOT NULL DEFAULT 0,
    ADD reward_count integer NOT NULL DEFAULT 0, ADD reward_mean float8 NOT NULL DEFAULT 0,
    ADD reward_squares float8 NOT NULL DEFAULT 0;
ALTER TABLE reports ADD notes text[] NOT NULL DEFAULT '{}';
ALTER TABLE decisions
    ADD warm_up boolean NOT NULL DEFAULT false, ADD message text, ADD message_probability float8,
    ADD message_draw float8;
ALTER TABLE rewards
    ADD revision integer NOT NULL DEFAULT 0, ADD reward_sent float8,
    ADD log_position integer NOT NULL DEFAULT 0, ADD sequence integer, ADD received_at timestamptz,
    ADD corrected_by text, ADD reason text, ADD seal bytea,
    DROP CONSTRAINT rewards_pkey, ADD PRIMARY KEY (study_id, participant_id, index, revision);
CREATE INDEX rewards_corrections_idx ON rewards (study_id, participant_id) WHERE revision > 0;
ALTER TABLE reward_uses
    ADD revision integer NOT NULL DEFAULT 0,
    DROP CONSTRAINT reward_uses_pkey, ADD PRIMARY KEY (study_id, participant_id, index, revision);
ALTER TABLE policies ADD participants_used integer NOT NULL DEFAULT 0;

ALTER TABLE participants
    ALTER attributes_version DROP DEFAULT, ALTER last_sequence DROP DEFAULT,
    ALTER reward_count DROP DEFAULT, ALTER reward_mean DROP DEFAULT,
    ALTER reward_squares DROP DEFAULT;
ALTER TABLE reports ALTER notes DROP DEFAULT;
ALTER TABLE decisions ALTER warm_up DROP DEFAULT;
ALTER TABLE rewards ALTER revision DROP DEFAULT, ALTER log_position DROP DEFAULT;
ALTER TABLE reward_uses ALTER revision DROP DEFAULT;
ALTER TABLE policies ALTER participants_used DROP DEFAULT;

UPDATE participants p SET
    last_sequence =
        (SELECT count(*) FROM reports WHERE (study_id, participant_id) = (p.study_id, p.id))
        + (SELECT count(*) FROM decisions WHERE (study_id, participant_id) = (p.study_id, p.id)),
    (reward_count, reward_mean, reward_squares) = (
        SELECT count(*), coalesce(avg(reward), 0), coalesce(var_pop(reward) * count(*), 0)
        FROM rewards WHERE (study_id, participant_id) = (p.study_id, p.id)
    );
ALTER TABLE policies DISABLE TRIGGER append_only;
WITH joined AS MATERIALIZED (
    SELECT study_id, version, count(*) AS people FROM (
        SELECT study_id, min(first_policy_version) AS version
        FROM reward_uses GROUP BY study_id, participant_id
    ) firsts GROUP BY 1, 2
)
UPDATE policies p SET participants_used = (
    SELECT coalesce(sum(people), 0) FROM joined WHERE study_id = p.study_id AND version <= p.version
);
ALTER TABLE policies ENABLE TRIGGER append_only;

CREATE TABLE attributes (
    study_id text COLLATE "C",
    participant_id text COLLATE "C",
    version integer,
    attributes jsonb NOT NULL,
    seal bytea NOT NULL,
    log_position integer NOT NULL,
    PRIMARY KEY (study_id, participant_id, version),
    FOREIGN KEY (study_id, participant_id) REFERENCES participants
);

COMMENT ON TABLE attributes IS 'The facts about a participant that their states use. Append-only.';
COMMENT ON COLUMN attributes.version IS '1 at enrolment, and one more with each amendment.';
COMMENT ON COLUMN attributes.attributes IS 'As received.';
COMMENT ON COLUMN attributes.seal IS 'A keyed hash of what cannot be recomputed.';
COMMENT ON COLUMN attributes.log_position IS 'The length of the study''s staff log at the time.';
COMMENT ON COLUMN participants.attributes_version IS '0 where the protocol has no attributes.';
COMMENT ON COLUMN participants.last_sequence IS 'Of their latest record.';
COMMENT ON COLUMN participants.reward_count IS
    'This and the next two are running sums of their rewards.';
COMMENT ON COLUMN participants.reward_squares IS 'Of the deviations from the mean.';
COMMENT ON COLUMN reports.notes IS 'What its sender was told.';
COMMENT ON COLUMN reports.sequence IS 'Counts the participant''s records together, from 1.';
COMMENT ON COLUMN decisions.sequence IS 'Counts the participant''s records together, from 1.';
COMMENT ON COLUMN decisions.warm_up IS 'The warm-up''s probability was used.';
COMMENT ON COLUMN decisions.message IS 'Its kind, where the protocol has kinds.';
COMMENT ON COLUMN decisions.message_probability IS 'Of that kind, given a message.';
COMMENT ON TABLE rewards IS
    'Each decision''s reward. Its highest revision is the one in force. Append-only.';
COMMENT ON COLUMN rewards.reward IS 'As it is learned from, before any cost.';
COMMENT ON COLUMN rewards.revision IS '0 for a decision''s first reward; then its corrections.';
COMMENT ON COLUMN rewards.reward_sent IS 'NULL unless it was clipped.';
COMMENT ON COLUMN rewards.log_position IS 'The length of the study''s staff log at the time.';
COMMENT ON COLUMN rewards.sequence IS
    'This and the rest are NULL where the next report brought it.';
COMMENT ON COLUMN rewards.received_at IS 'On the study''s clock.';
COMMENT ON COLUMN reward_uses.revision IS 'It replaces the earlier revisions of that reward.';
COMMENT ON COLUMN policies.participants_used IS 'How many people its rewards came from.';

-- Adding a change to the log is what makes it, so nothing can change without a record.
CREATE FUNCTION apply_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.subject IS NULL THEN
        UPDATE studies s SET (status, status_since, protocol_version) = (
            SELECT status, status_since, protocol_version FROM jsonb_populate_record(s, NEW.after)
        ) WHERE id = NEW.study_id;
        RETURN NULL;
    END IF;
    UPDATE participants p SET (
        start_date, timezone, consent_start_date, consent_end_date, notification_times, status,
        status_since, paused_until, excluded, erased, attributes_version
    ) = (
        SELECT start_date, timezone, consent_start_date, consent_end_date, notification_times,
               status, status_since, paused_until, excluded, erased, attributes_version
        FROM jsonb_populate_record(p, NEW.after)
    ) WHERE study_id = NEW.study_id AND id = NEW.subject;
    RETURN NULL;
END $$;
CREATE TRIGGER apply_change AFTER INSERT ON staff_actions
FOR EACH ROW WHEN (NEW.after IS NOT NULL) EXECUTE FUNCTION apply_change();

CREATE FUNCTION apply_erasure() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY[
        'refusals', 'attributes', 'deliveries', 'reward_uses', 'rewards', 'decisions', 'reports'
    ] LOOP
        EXECUTE format('DELETE FROM %I WHERE study_id = $1 AND participant_id = $2', name)
        USING NEW.study_id, NEW.subject;
    END LOOP;
    UPDATE participants SET (last_sequence, reward_count, reward_mean, reward_squares) = (0, 0, 0, 0)
    WHERE study_id = NEW.study_id AND id = NEW.subject;
    -- Naming the versions lets it use the primary key.
    DELETE FROM participant_posteriors
    WHERE study_id = NEW.study_id AND participant_id = NEW.subject
      AND policy_version = ANY (ARRAY(SELECT version FROM policies WHERE study_id = NEW.study_id));
    RETURN NULL;
END $$;
CREATE TRIGGER apply_erasure AFTER INSERT ON staff_actions
FOR EACH ROW WHEN (NEW.after @> '{"erased": true}') EXECUTE FUNCTION apply_erasure();

-- These guards let only the two triggers above pass.
DO $$
DECLARE
    guarded record;
BEGIN
    FOR guarded IN VALUES
        ('reports', ''), ('decisions', ''), ('rewards', ''), ('deliveries', ''),
        ('participant_posteriors', ''), ('reward_uses', ''), ('attributes', ''),
        ('studies', 'OF id, clock, starts_at, seed, created_at, status, status_since, '
                    'protocol_version, sealed_since, seal'),
        ('participants', 'OF study_id, id, start_date, timezone, consent_start_date, '
                         'consent_end_date, notification_times, status, status_since, '
                         'paused_until, excluded, erased, enrolled_at, log_position, seal, '
                         'upgrade_seal, attributes_version')
    LOOP
        EXECUTE format(
            'CREATE OR REPLACE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE %s ON %I '
            'WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION refuse_change()',
            guarded.column2, guarded.column1
        );
    END LOOP;
END $$;

DROP FUNCTION lock_participant;
CREATE FUNCTION lock_participant(
    study text, participant text, point integer, reach integer, read_whole integer
) RETURNS TABLE (
    start_date date, timezone text, consent_start_date date, consent_end_date date,
    notification_times jsonb, status text, status_since timestamptz, paused_until date,
    excluded boolean, erased boolean, attributes_version integer,
    study_status text, study_status_since timestamptz, protocol_version integer,
    reward_count integer, reward_mean float8, reward_squares float8,
    log_position integer, simulated_now timestamptz, real_now timestamptz, attributes jsonb,
    last_sequence integer, last_reported integer, point_reported boolean,
    decided integer[], actions smallint[], rewarded integer[], rewards float8[],
    policy_version integer, participants_used integer, noise_variance float8, mean bytea,
    advantage_covariance bytea, policy_failure text
) LANGUAGE plpgsql
-- The plans are the same for all arguments, and planning anew would take longer than running them.
SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    PERFORM pg_advisory_xact_lock_shared(study_gate(study));
    SELECT p.start_date, p.timezone, p.consent_start_date, p.consent_end_date,
           p.notification_times, p.status, p.status_since, p.paused_until, p.excluded, p.erased,
           p.attributes_version, p.reward_count, p.reward_mean, p.reward_squares, p.last_sequence
    INTO start_date, timezone, consent_start_date, consent_end_date,
         notification_times, status, status_since, paused_until, excluded, erased,
         attributes_version, reward_count, reward_mean, reward_squares, last_sequence
    FROM participants p WHERE (p.study_id, p.id) = (study, participant) FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN;
    END IF;

    -- Each later statement sees what was committed while the first two waited for their locks.
    SELECT s.status, s.status_since, s.protocol_version, s.log_length, s.simulated_now
    INTO study_status, study_status_since, protocol_version, log_position, simulated_now
    FROM studies s WHERE s.id = study;
    real_now := clock_timestamp();
    IF attributes_version > 0 THEN
        SELECT a.attributes INTO attributes FROM attributes a
        WHERE (study_id, participant_id, version) = (study, participant, attributes_version);
    END IF;
    last_reported := coalesce((
        SELECT index FROM reports WHERE (study_id, participant_id) = (study, participant)
        ORDER BY index DESC LIMIT 1
    ), 0);
    point_reported := false;
    IF point <= last_reported THEN
        point_reported := EXISTS (
            SELECT FROM reports WHERE (study_id, participant_id, index) = (study, participant, point)
        );
    END IF;
    SELECT coalesce(array_agg(index), '{}'), coalesce(array_agg(action), '{}') INTO decided, actions
    FROM decisions WHERE (study_id, participant_id) = (study, participant)
    AND index BETWEEN point - reach AND point;
    SELECT coalesce(array_agg(index), '{}'), coalesce(array_agg(reward), '{}') INTO rewarded, rewards
    FROM (
        SELECT DISTINCT ON (index) index, reward FROM rewards
        WHERE (study_id, participant_id) = (study, participant)
          AND index <= CASE WHEN reward_count > read_whole THEN point ELSE last_reported END
        ORDER BY index DESC, revision DESC
        LIMIT CASE WHEN reward_count > read_whole THEN reach + 1 ELSE reward_count END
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
    'on: `reach` actions and rewards before it, or all rewards if there are at most `read_whole`.';

DROP FUNCTION record_point;
CREATE FUNCTION record_point(
    study text, participant text, new_report json, new_reward json, new_decision json,
    sequence integer, rewards integer, mean float8, squares float8
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF new_report IS NOT NULL THEN
        INSERT INTO reports SELECT * FROM json_populate_record(NULL::reports, new_report);
    END IF;
    IF new_reward IS NOT NULL THEN
        INSERT INTO rewards SELECT * FROM json_populate_record(NULL::rewards, new_reward);
    END IF;
    IF new_decision IS NOT NULL THEN
        INSERT INTO decisions SELECT * FROM json_populate_record(NULL::decisions, new_decision);
    END IF;
    UPDATE participants
    SET (last_sequence, reward_count, reward_mean, reward_squares) = (sequence, rewards, mean, squares)
    WHERE (study_id, id) = (study, participant);
END $$;
COMMENT ON FUNCTION record_point IS
    'Add a report, a reward and a decision, each a row as JSON or NULL, and keep the running sums.';

CREATE OR REPLACE VIEW audit.reports AS
SELECT study_id, participant_id, index, day, time_of_day, report, sequence, received_at,
       log_position, notes
FROM reports;

CREATE VIEW audit.attributes AS
SELECT study_id, participant_id, version, attributes FROM attributes;
COMMENT ON VIEW audit.attributes IS 'Each version of each participant''s attributes.';

CREATE VIEW audit.rewards AS
SELECT study_id, participant_id, index, revision, coalesce(reward_sent, reward) AS reward_sent,
       reward, reward_sd, engineered_reward, received_at, corrected_by, reason,
       first_policy_version AS first_used_by, sequence, log_position
FROM rewards LEFT JOIN reward_uses USING (study_id, participant_id, index, revision);
COMMENT ON VIEW audit.rewards IS
    'Every reward, and each correction of it. received_at is NULL where the next report brought it.';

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
       coalesce(w.reward_sent, w.reward) AS reward_sent, w.revision AS reward_revision
FROM decisions d
JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN LATERAL (
    SELECT reward, reward_sent, reward_sd, engineered_reward, revision, first_policy_version
    FROM rewards LEFT JOIN reward_uses USING (study_id, participant_id, index, revision)
    WHERE (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY revision DESC LIMIT 1
) w ON true;

-- Every version of a protocol has the same terms.
CREATE OR REPLACE VIEW audit.policy_history AS
SELECT p.study_id, p.version, p.published_at, j.kind, j.night, j.reason, p.rewards_used,
       p.noise_variance, p.hyperparameter_fit, t.terms, p.population_mean, p.population_covariance,
       p.random_effects_covariance, p.software_version, p.restarted, p.log_position,
       p.participants_used
FROM policies p
JOIN protocols t ON (t.study_id, t.version) = (p.study_id, 1)
LEFT JOIN jobs j ON j.id = p.job_id;
