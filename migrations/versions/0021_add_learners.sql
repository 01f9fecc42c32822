CREATE OR REPLACE FUNCTION record_point(
    added json, sequence integer, rewards integer, mean float8, squares float8
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    point record;
BEGIN
    SELECT * INTO point FROM json_to_record(added)
    AS (
        study text, participant text, report reports, reward rewards, decision decisions,
        other_sums jsonb
    );
    IF (point.report).index IS NOT NULL THEN
        INSERT INTO reports SELECT (point.report).*;
    END IF;
    IF (point.reward).index IS NOT NULL THEN
        INSERT INTO rewards SELECT (point.reward).*;
    END IF;
    IF (point.decision).index IS NOT NULL THEN
        INSERT INTO decisions SELECT (point.decision).*;
    END IF;
    UPDATE participants
    SET (last_sequence, reward_count, reward_mean, reward_squares, other_reward_sums)
      = (sequence, rewards, mean, squares, point.other_sums)
    WHERE (study_id, id) = (point.study, point.participant);
END $$;
COMMENT ON FUNCTION record_point IS
    'Add a report, a reward and a decision, each a row or null, and keep the running sums.';

CREATE OR REPLACE FUNCTION apply_erasure() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    name text;
    model record;
BEGIN
    FOREACH name IN ARRAY ARRAY[
        'refusals', 'attributes', 'deliveries', 'reward_uses', 'rewards', 'outcomes', 'plans',
        'decisions', 'reports'
    ] LOOP
        EXECUTE format('DELETE FROM %I WHERE study_id = $1 AND participant_id = $2', name)
        USING NEW.study_id, NEW.subject;
    END LOOP;
    UPDATE participants SET (last_sequence, reward_count, reward_mean, reward_squares) = (0, 0, 0, 0),
        (plan_count, plans_reviewed, plans_seal, other_reward_sums) = (NULL, NULL, NULL, NULL)
    WHERE study_id = NEW.study_id AND id = NEW.subject;
    -- Naming the versions lets it use the primary key.
    FOR model IN
        SELECT learner, array_agg(version) AS versions FROM policies
        WHERE study_id = NEW.study_id GROUP BY learner
    LOOP
        DELETE FROM participant_posteriors
        WHERE (study_id, learner, participant_id) = (NEW.study_id, model.learner, NEW.subject)
          AND policy_version = ANY (model.versions);
    END LOOP;
    RETURN NULL;
END $$;

DROP FUNCTION lock_participant;
CREATE FUNCTION lock_participant(
    study text, participant text, point integer, of_component text, reach integer,
    message_reach integer, read_whole integer, of_learner text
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
    rewarded integer[], rewards float8[], other_reward_sums jsonb,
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
           p.plans_reviewed, p.stages, p.other_reward_sums
    INTO start_date, timezone, consent_start_date, consent_end_date,
         notification_times, status, status_since, paused_until, excluded, erased,
         attributes_version, accept_late_data, reward_count, reward_mean,
         reward_squares, last_sequence, arm, closed_through, plan_count,
         plans_reviewed, stages, other_reward_sums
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
    -- Those without a reward_sd are retracted, or of a component that has no model.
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
            WHERE (study_id, learner) = (study, of_learner) ORDER BY p.version DESC LIMIT 1
        ) latest
        LEFT JOIN participant_posteriors own
            ON (own.study_id, own.learner, own.policy_version, own.participant_id)
             = (study, of_learner, latest.version, participant);
    EXCEPTION WHEN OTHERS OR query_canceled THEN
        policy_failure := SQLERRM;
    END;
    RETURN NEXT;
END $$;
COMMENT ON FUNCTION lock_participant IS
    'Lock a participant until the transaction ends, and return what a record at the point depends '
    'on: the actions and rewards within `reach`, the messages within `message_reach`, and all '
    'rewards if there are at most `read_whole`. The policy is that of `of_learner`.';

-- Every version of a protocol has the same models, with the same terms.
CREATE VIEW audit.learners AS
SELECT study_id, ''::text COLLATE "C" AS learner,
       document::jsonb ->> 'learning_component' AS component, terms
FROM protocols WHERE version = 1
UNION ALL
SELECT study_id, other.key, other.key, ARRAY(SELECT jsonb_array_elements_text(other.value))
FROM protocols, jsonb_each(other_terms) other WHERE version = 1;
COMMENT ON VIEW audit.learners IS
    'Each model of a study, with its component and the names of its weights. The tables know it by '
    'learner, which is empty for the protocol''s learning_component.';

CREATE OR REPLACE VIEW audit.policy_history AS
SELECT p.study_id, p.version, p.published_at, j.kind, j.night, j.reason, p.rewards_used,
       p.noise_variance, p.hyperparameter_fit, t.terms, p.population_mean, p.population_covariance,
       p.random_effects_covariance, p.software_version, p.restarted, p.log_position,
       p.participants_used, p.carryover, t.component
FROM policies p
JOIN audit.learners t ON (t.study_id, t.learner) = (p.study_id, p.learner)
LEFT JOIN jobs j ON j.id = p.job_id;
COMMENT ON VIEW audit.policy_history IS 'Each policy version, and the update that made it.';

CREATE OR REPLACE VIEW audit.participant_posteriors AS
SELECT p.study_id, p.participant_id, p.policy_version, p.rewards_used, t.term,
       p.mean[t.position] AS mean, sqrt(p.advantage_covariance[t.place][t.place]) AS sd,
       t.component
FROM participant_posteriors p
JOIN (
    SELECT study_id, learner, component, term, position,
           CASE WHEN term ~ '^(beta|level|delta)\.' THEN
               count(*) FILTER (WHERE term ~ '^(beta|level|delta)\.')
               OVER (PARTITION BY study_id, learner ORDER BY position)
           END AS place
    FROM audit.learners, unnest(terms) WITH ORDINALITY AS listed (term, position)
) t USING (study_id, learner);
COMMENT ON VIEW audit.participant_posteriors IS
    'A row per participant, version and weight. sd is kept for the weights that decisions use. '
    'Without rows here, a participant has the population''s posterior plus the random effects.';

CREATE OR REPLACE VIEW audit.jobs AS
SELECT id, study_id, kind, night, reason, status, attempts, policy_version, detail, created_at,
       started_at, finished_at, retry_at, component
FROM jobs LEFT JOIN audit.learners USING (study_id, learner);
COMMENT ON VIEW audit.jobs IS 'Every update, nightly or asked for.';

CREATE OR REPLACE VIEW audit.fallbacks AS
SELECT study_id, participant_id, index, decided_at, policy_version, probability, draw, action,
       component
FROM decisions WHERE fallback;
COMMENT ON VIEW audit.fallbacks IS 'The decisions at which the policy failed.';

CREATE OR REPLACE VIEW audit.incidents AS SELECT * FROM incidents;
COMMENT ON VIEW audit.incidents IS 'Every problem, and what staff did about it.';
