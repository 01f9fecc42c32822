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
        closed_through, opted_out
    ) = (
        SELECT start_date, timezone, consent_start_date, consent_end_date, notification_times,
               status, status_since, paused_until, excluded, erased, attributes_version,
               accept_late_data, closed_through, opted_out
        FROM jsonb_populate_record(p, NEW.after)
    ) WHERE study_id = NEW.study_id AND id = NEW.subject;
    RETURN NULL;
END $$;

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
    DELETE FROM contacts WHERE (study_id, participant_id) = (NEW.study_id, NEW.subject);
    DELETE FROM latest_states WHERE (study_id, participant_id) = (NEW.study_id, NEW.subject);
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

CREATE OR REPLACE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version, accept_late_data, arm, closed_through, opted_out
ON participants EXECUTE FUNCTION refuse_change('UPDATE');

CREATE OR REPLACE TRIGGER as_logged AFTER UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version, accept_late_data, arm, closed_through, opted_out
ON participants FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged(
    start_date, timezone, consent_start_date, consent_end_date, notification_times, status,
    status_since, paused_until, excluded, erased, attributes_version, accept_late_data,
    closed_through, opted_out
);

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
           WHEN opted_out THEN 'opted out'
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
       ) AS takes_part_until,
       opted_out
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
