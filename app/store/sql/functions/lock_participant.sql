CREATE FUNCTION lock_participant(
    study text, participant text, point integer, of_component text, reach integer,
    message_reach integer, read_whole integer, of_learner text
) RETURNS TABLE (
    start_date date, timezone text, consent_start_date date, consent_end_date date,
    notification_times jsonb, status text, status_since timestamptz, paused_until date,
    excluded boolean, erased boolean, attributes_version integer, accept_late_data boolean,
    closed_through date, opted_out boolean,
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
           p.plans_reviewed, p.stages, p.other_reward_sums, p.opted_out
    INTO start_date, timezone, consent_start_date, consent_end_date,
         notification_times, status, status_since, paused_until, excluded, erased,
         attributes_version, accept_late_data, reward_count, reward_mean,
         reward_squares, last_sequence, arm, closed_through, plan_count,
         plans_reviewed, stages, other_reward_sums, opted_out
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
