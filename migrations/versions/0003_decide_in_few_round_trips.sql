-- A decision makes one call to check its key, one to read and one to write. These functions hold
-- none of a trial's rules. PostgreSQL keeps their plans by itself, also behind a pooler.

CREATE FUNCTION find_key(hash_in_hex text) RETURNS TABLE (
    id bigint, name text, role text, study_id text, participant_id text,
    created_at timestamptz, revoked_at timestamptz
) LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
    SELECT k.id, k.name, k.role, k.study_id, k.participant_id, k.created_at, k.revoked_at
    FROM keys k WHERE k.sha256 = decode(hash_in_hex, 'hex');
END $$;
COMMENT ON FUNCTION find_key IS 'The key or token with this SHA-256 hash, revoked or not.';

CREATE FUNCTION lock_participant(study text, participant text) RETURNS TABLE (
    status text, start_date date, timezone text, consent_start_date date, consent_end_date date,
    simulated_now timestamptz,
    reported integer[], decided integer[], actions smallint[], rewarded integer[], rewards float8[],
    policy_version integer, mean bytea, advantage_covariance bytea, policy_failure text
) LANGUAGE plpgsql AS $$
BEGIN
    SELECT p.status, p.start_date, p.timezone, p.consent_start_date, p.consent_end_date
    INTO status, start_date, timezone, consent_start_date, consent_end_date
    FROM participants p WHERE (p.study_id, p.id) = (study, participant) FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN;
    END IF;

    -- Each later statement sees what was committed while the first waited for the lock.
    SELECT s.simulated_now INTO simulated_now FROM studies s WHERE s.id = study;
    SELECT coalesce(array_agg(index), '{}') INTO reported
    FROM reports WHERE (study_id, participant_id) = (study, participant);
    SELECT coalesce(array_agg(index), '{}'), coalesce(array_agg(action), '{}') INTO decided, actions
    FROM decisions WHERE (study_id, participant_id) = (study, participant);
    SELECT coalesce(array_agg(index), '{}'), coalesce(array_agg(reward), '{}') INTO rewarded, rewards
    FROM rewards WHERE (study_id, participant_id) = (study, participant);

    -- A policy that cannot be read must not fail the transaction: the decision then falls back.
    BEGIN
        SELECT latest.version, array_send(own.mean), array_send(own.advantage_covariance)
        INTO policy_version, mean, advantage_covariance
        FROM (SELECT max(version) AS version FROM policies WHERE study_id = study) latest
        LEFT JOIN participant_posteriors own
            ON (own.study_id, own.policy_version, own.participant_id)
             = (study, latest.version, participant);
    EXCEPTION WHEN OTHERS OR query_canceled THEN
        policy_failure := SQLERRM;
    END;
    RETURN NEXT;
END $$;
COMMENT ON FUNCTION lock_participant IS
    'Lock a participant until the transaction ends, and return what their next record depends on.';

CREATE FUNCTION record_point(new_report json, new_reward json, new_decision json) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    decision decisions := json_populate_record(NULL::decisions, new_decision);
BEGIN
    IF new_report IS NOT NULL THEN
        INSERT INTO reports SELECT * FROM json_populate_record(NULL::reports, new_report);
    END IF;
    IF new_reward IS NOT NULL THEN
        INSERT INTO rewards SELECT * FROM json_populate_record(NULL::rewards, new_reward);
    END IF;
    IF new_decision IS NOT NULL THEN
        decision.recorded_at := now();
        INSERT INTO decisions SELECT decision.*;
    END IF;
END $$;
COMMENT ON FUNCTION record_point IS
    'Add a report, the reward that it carries, and a decision. Each is a row as JSON, or NULL.';
