-- Revision 0004, once its columns are added: constraints, guards, functions and views.

ALTER TABLE studies
    ADD CONSTRAINT studies_status_check CHECK (status IN ('active', 'paused', 'closed'));
ALTER TABLE protocols DROP CONSTRAINT protocols_pkey, ADD PRIMARY KEY (study_id, version);
ALTER TABLE staff_actions ADD UNIQUE (study_id, number);
CREATE INDEX staff_actions_changes_idx ON staff_actions (study_id, action) WHERE after IS NOT NULL;
CREATE INDEX participants_study_id_plain_id_idx ON participants (study_id, plain_id);

CREATE TABLE refusals (
    study_id text COLLATE "C",
    participant_id text COLLATE "C",
    times timestamptz[] NOT NULL,
    PRIMARY KEY (study_id, participant_id),
    FOREIGN KEY (study_id, participant_id) REFERENCES participants
);
COMMENT ON TABLE refusals IS 'When each participant''s last few requests were refused.';
COMMENT ON COLUMN refusals.times IS 'The latest first, on the study''s clock.';
COMMENT ON TABLE studies IS
    'One row per study. Its status and protocol version follow staff_actions.';
COMMENT ON TABLE protocols IS 'Each version of a study''s protocol, from 1. Append-only.';
COMMENT ON TABLE participants IS
    'Everyone enrolled, as the changes in staff_actions have left them.';
COMMENT ON TABLE reward_uses IS
    'A policy used the rewards listed up to its version, less the excluded. Append-only.';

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
        status_since, paused_until, excluded, erased
    ) = (
        SELECT start_date, timezone, consent_start_date, consent_end_date, notification_times,
               status, status_since, paused_until, excluded, erased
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
        'refusals', 'deliveries', 'reward_uses', 'rewards', 'decisions', 'reports'
    ] LOOP
        EXECUTE format('DELETE FROM %I WHERE study_id = $1 AND participant_id = $2', name)
        USING NEW.study_id, NEW.subject;
    END LOOP;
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
        ('participant_posteriors', ''), ('reward_uses', ''),
        ('studies', 'OF id, clock, starts_at, seed, created_at, status, status_since, '
                    'protocol_version, sealed_since, seal'),
        ('participants', 'OF study_id, id, start_date, timezone, consent_start_date, '
                         'consent_end_date, notification_times, status, status_since, '
                         'paused_until, excluded, erased, enrolled_at, log_position, seal, '
                         'upgrade_seal')
    LOOP
        EXECUTE format(
            'CREATE OR REPLACE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE %s ON %I '
            'WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION refuse_change()',
            guarded.column2, guarded.column1
        );
    END LOOP;
END $$;

CREATE FUNCTION study_gate(study text) RETURNS bigint LANGUAGE sql IMMUTABLE
AS $$ SELECT hashtextextended('rebandit gate ' || study, 0) $$;
COMMENT ON FUNCTION study_gate IS
    'An advisory lock. Participants'' transactions share it; a change to the study holds it alone.';

DROP FUNCTION lock_participant;
CREATE FUNCTION lock_participant(study text, participant text) RETURNS TABLE (
    start_date date, timezone text, consent_start_date date, consent_end_date date,
    notification_times jsonb, status text, status_since timestamptz, paused_until date,
    excluded boolean, erased boolean,
    study_status text, study_status_since timestamptz, protocol_version integer,
    log_position integer, simulated_now timestamptz, real_now timestamptz,
    reported integer[], decided integer[], actions smallint[], rewarded integer[], rewards float8[],
    policy_version integer, mean bytea, advantage_covariance bytea, policy_failure text
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock_shared(study_gate(study));
    SELECT p.start_date, p.timezone, p.consent_start_date, p.consent_end_date,
           p.notification_times, p.status, p.status_since, p.paused_until, p.excluded, p.erased
    INTO start_date, timezone, consent_start_date, consent_end_date,
         notification_times, status, status_since, paused_until, excluded, erased
    FROM participants p WHERE (p.study_id, p.id) = (study, participant) FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN;
    END IF;

    -- Each later statement sees what was committed while the first two waited for their locks.
    SELECT s.status, s.status_since, s.protocol_version, s.log_length, s.simulated_now
    INTO study_status, study_status_since, protocol_version, log_position, simulated_now
    FROM studies s WHERE s.id = study;
    real_now := clock_timestamp();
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

CREATE OR REPLACE FUNCTION record_point(new_report json, new_reward json, new_decision json)
RETURNS void LANGUAGE plpgsql AS $$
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
END $$;

-- A colon before a time zone keeps PostgreSQL from reading CET or EET as a fixed offset.
CREATE FUNCTION pause_end(p participants) RETURNS timestamptz LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN p.status = 'paused'
        THEN p.paused_until::timestamp AT TIME ZONE (':' || p.timezone) END
$$;
COMMENT ON FUNCTION pause_end IS 'When the participant''s pause ends by itself, if it does.';

CREATE OR REPLACE VIEW audit.studies AS
SELECT s.id AS study_id, s.clock, s.starts_at, coalesce(s.simulated_now, now()) AS study_time,
       p.document::jsonb AS protocol, p.sha256 AS protocol_hash, p.terms, s.protocol_version,
       s.status, s.status_since, s.sealed_since
FROM studies s JOIN protocols p ON (p.study_id, p.version) = (s.id, s.protocol_version);
COMMENT ON VIEW audit.studies IS 'Each study, with the protocol in force and the time on its clock.';

CREATE OR REPLACE VIEW audit.participants AS
SELECT study_id, p.id AS participant_id, start_date, timezone,
       CASE WHEN pause.over THEN 'active' ELSE p.status END AS status,
       CASE WHEN pause.over THEN pause_end(p) ELSE p.status_since END AS status_since,
       consent_start_date, consent_end_date, enrolled_at,
       CASE WHEN NOT pause.over THEN paused_until END AS paused_until, excluded, erased
FROM participants p JOIN studies s ON s.id = p.study_id,
LATERAL (SELECT pause_end(p) <= coalesce(s.simulated_now, now()) AS over) pause;
COMMENT ON VIEW audit.participants IS 'Everyone enrolled, as they stand now.';

CREATE OR REPLACE VIEW audit.staff_actions AS
SELECT id, study_id, recorded_at, actor, key_id, action, subject, reason, number FROM staff_actions;

CREATE VIEW audit.changes AS
SELECT study_id, number, subject AS participant_id, action, changed_at, recorded_at, actor, key_id,
       reason, before, after, details
FROM staff_actions WHERE after IS NOT NULL;
COMMENT ON VIEW audit.changes IS
    'Each change to a participant or, where participant_id is NULL, to the study. It was in force '
    'for a report or decision whose log_position is at least its number.';

CREATE VIEW audit.protocol_versions AS
SELECT p.study_id, p.version AS protocol_version, p.document::jsonb AS protocol,
       p.sha256 AS protocol_hash, c.changed_at, c.actor, c.reason, c.details AS changes
FROM protocols p
LEFT JOIN audit.changes c ON c.study_id = p.study_id AND c.action = 'amend_protocol'
    AND c.after -> 'protocol_version' = to_jsonb(p.version);
COMMENT ON VIEW audit.protocol_versions IS 'Each protocol version, and the amendment that made it.';

CREATE OR REPLACE VIEW audit.reports AS
SELECT study_id, participant_id, index, day, time_of_day, report, sequence, received_at,
       log_position
FROM reports;

CREATE OR REPLACE VIEW audit.decision_trace AS
SELECT study_id, participant_id, index, d.day, d.time_of_day, d.decided_at, r.report,
       d.requested_available, d.available, d.state, d.dosage, d.policy_version, d.advantage_mean,
       d.advantage_variance, d.delayed_effect, d.probability, d.fallback, d.seed, d.draw, d.action,
       d.features, w.reward, w.reward_sd, w.engineered_reward,
       u.first_policy_version AS reward_first_used_by,
       (
           -- The furthest that the message got.
           SELECT e.status FROM deliveries e
           WHERE (e.study_id, e.participant_id, e.index) = (d.study_id, d.participant_id, d.index)
           ORDER BY array_position(ARRAY['opened', 'shown', 'failed'], e.status) LIMIT 1
       ) AS delivery,
       d.software_version, d.recorded_at, d.protocol_version, d.unavailable_reason, d.log_position
FROM decisions d
JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN rewards w USING (study_id, participant_id, index)
LEFT JOIN reward_uses u USING (study_id, participant_id, index);

-- Every version of a protocol has the same terms.
CREATE OR REPLACE VIEW audit.policy_history AS
SELECT p.study_id, p.version, p.published_at, j.kind, j.night, j.reason, p.rewards_used,
       p.noise_variance, p.hyperparameter_fit, t.terms, p.population_mean, p.population_covariance,
       p.random_effects_covariance, p.software_version, p.restarted, p.log_position
FROM policies p
JOIN protocols t ON (t.study_id, t.version) = (p.study_id, 1)
LEFT JOIN jobs j ON j.id = p.job_id;

CREATE OR REPLACE VIEW audit.participant_posteriors AS
SELECT p.study_id, p.participant_id, p.policy_version, p.rewards_used, t.term,
       p.mean[t.position] AS mean, sqrt(p.advantage_covariance[t.place][t.place]) AS sd
FROM participant_posteriors p
JOIN (
    SELECT study_id, term, position,
           CASE WHEN term ~ '^(beta|delta)\.' THEN
               count(*) FILTER (WHERE term ~ '^(beta|delta)\.')
               OVER (PARTITION BY study_id ORDER BY position)
           END AS place
    FROM protocols, unnest(terms) WITH ORDINALITY AS listed (term, position) WHERE version = 1
) t USING (study_id);

CREATE OR REPLACE VIEW audit.points AS
WITH design AS MATERIALIZED (
    SELECT study_id, status = 'closed' AS closed, (protocol ->> 'days')::int AS days,
           CASE WHEN status = 'closed' THEN status_since ELSE study_time END AS study_time,
           ARRAY(SELECT jsonb_array_elements_text(protocol -> 'times_of_day')) AS times,
           (protocol ->> 'late_hours')::float8 * interval '1 hour' AS grace
    FROM audit.studies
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
           WHEN d.index IS NOT NULL THEN 'decided'
           WHEN r.index IS NOT NULL THEN 'reported'
           WHEN t.date < p.consent_start_date OR t.date > p.consent_end_date THEN 'outside_consent'
           WHEN p.status = 'withdrawn' AND p.status_since < t.ends THEN 'withdrawn'
           WHEN n.day > s.days AND t.index > last.reported THEN 'not_scheduled'
           WHEN s.study_time < t.ends + s.grace AND t.index > last.reported
               THEN CASE WHEN s.closed THEN 'closed' ELSE 'pending' END
           ELSE coalesce((
               SELECT min(b.status) FROM breaks b
               WHERE b.study_id = p.study_id AND coalesce(b.participant_id, p.id) = p.id
                 AND n.day >= b.first_day AND b.began < t.ends AND b.ended >= t.ends
           ), 'missed')
       END AS status,
       p.excluded
FROM participants p
JOIN design s USING (study_id)
CROSS JOIN LATERAL (
    SELECT coalesce(max(index), 0) AS reported, (
        SELECT day FROM decisions WHERE (study_id, participant_id) = (p.study_id, p.id)
        ORDER BY index DESC LIMIT 1
    ) AS day_decided
    FROM reports WHERE (study_id, participant_id) = (p.study_id, p.id)
) last
-- What is recorded stays in view, also after a move westwards or a shortening of the trial.
CROSS JOIN generate_series(1, greatest(last.day_decided, least(s.days, greatest(
    (s.study_time AT TIME ZONE (':' || p.timezone))::date - p.start_date + 1,
    (last.reported + cardinality(s.times) - 1) / cardinality(s.times)
)))) AS n (day)
CROSS JOIN unnest(s.times) WITH ORDINALITY AS slot (time_of_day, position)
CROSS JOIN LATERAL (
    SELECT (n.day - 1) * cardinality(s.times) + slot.position::int AS index,
           p.start_date + n.day - 1 AS date,
           (p.start_date + n.day)::timestamp AT TIME ZONE (':' || p.timezone) AS ends
) t
-- LIMIT makes these look-ups. As plain joins they would read the whole study for a few participants.
LEFT JOIN LATERAL (
    SELECT index FROM decisions
    WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index) LIMIT 1
) d ON true
LEFT JOIN LATERAL (
    SELECT index FROM reports
    WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index) LIMIT 1
) r ON true
WHERE NOT p.erased;
COMMENT ON VIEW audit.points IS
    'Every decision point whose day has begun. status: decided, reported (but not decided), '
    'pending (still open), missed, withdrawn, outside_consent, closed (the study was) or '
    'not_scheduled (past the last day of the protocol then in force).';

CREATE OR REPLACE VIEW audit.missing_points AS
SELECT * FROM audit.points WHERE status IN ('missed', 'reported');

CREATE OR REPLACE VIEW audit.sent_against_expected AS
SELECT d.study_id, participant_id, count(*) AS decisions, sum(action) AS sent,
       sum(probability) AS expected, sum(probability * (1 - probability)) AS variance,
       sum(action - probability) / sqrt(nullif(sum(probability * (1 - probability)), 0)) AS z,
       p.excluded
FROM decisions d JOIN participants p ON (p.study_id, p.id) = (d.study_id, d.participant_id)
WHERE available GROUP BY d.study_id, participant_id, p.excluded;
