ALTER TABLE studies ADD lost_from timestamptz, ADD lost_until timestamptz;
COMMENT ON COLUMN studies.lost_from IS 'After a loss: the backup''s time, on the study''s clock.';
COMMENT ON COLUMN studies.lost_until IS 'After a loss: the restore''s time, on the study''s clock.';
COMMENT ON COLUMN decisions.unavailable_reason IS
    'lost, requested, study_paused, paused, or a limit''s key.';

CREATE TABLE roster_reasons (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    study_id text COLLATE "C" NOT NULL REFERENCES studies,
    key_id bigint,
    actor text NOT NULL,
    participant_id text COLLATE "C" NOT NULL,
    reason text NOT NULL
);
COMMENT ON TABLE roster_reasons IS 'The reasons on a roster, until they are in staff_actions.';

-- No other role may use this schema, so none can take these locks.
CREATE SCHEMA rebandit_locks;
COMMENT ON SCHEMA rebandit_locks IS 'What the service locks. It holds no data.';
CREATE TABLE rebandit_locks.names (name text PRIMARY KEY);
DO $$
BEGIN
    FOR number IN 0 .. 31 LOOP
        EXECUTE format('CREATE TABLE rebandit_locks.gate_%s ()', number);
    END LOOP;
END $$;

DROP FUNCTION study_gate;
DROP FUNCTION lock_participant;

-- A gate is a lock on one of 32 empty tables. Any role could take an advisory lock, and a row's lock
-- lets new sharers overtake someone who waits to hold it alone.
CREATE FUNCTION lock_gate(study text, alone boolean) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format(
        'LOCK rebandit_locks.gate_%s IN %s MODE',
        get_byte(sha256(convert_to(study, 'UTF8')), 0) % 32,
        CASE WHEN alone THEN 'EXCLUSIVE' ELSE 'ROW SHARE' END
    );
END $$;
COMMENT ON FUNCTION lock_gate IS
    'Participants'' transactions share a study''s gate; a change to the study holds it alone.';

CREATE FUNCTION lock_participant(
    study text, participant text, point integer, reach integer, read_whole integer
) RETURNS TABLE (
    start_date date, timezone text, consent_start_date date, consent_end_date date,
    notification_times jsonb, status text, status_since timestamptz, paused_until date,
    excluded boolean, erased boolean, attributes_version integer,
    study_status text, study_status_since timestamptz, protocol_version integer,
    lost_from timestamptz, lost_until timestamptz,
    reward_count integer, reward_mean float8, reward_squares float8,
    log_position integer, simulated_now timestamptz, real_now timestamptz, attributes jsonb,
    last_sequence integer, last_reported integer, point_reported boolean,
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
           p.attributes_version, p.reward_count, p.reward_mean, p.reward_squares, p.last_sequence
    INTO start_date, timezone, consent_start_date, consent_end_date,
         notification_times, status, status_since, paused_until, excluded, erased,
         attributes_version, reward_count, reward_mean, reward_squares, last_sequence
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

-- Adding a change to the log is what makes it, so nothing can change without a record.
CREATE OR REPLACE FUNCTION apply_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.subject IS NULL THEN
        UPDATE studies s SET (status, status_since, protocol_version, lost_from, lost_until) = (
            SELECT status, status_since, protocol_version, lost_from, lost_until
            FROM jsonb_populate_record(s, NEW.after)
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

-- Its argument names the one operation that triggers may do. require_logged checks those rows.
CREATE OR REPLACE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog AS $$
BEGIN
    IF TG_OP = TG_ARGV[0] AND pg_trigger_depth() > 1 THEN
        RETURN NULL;
    END IF;
    RAISE EXCEPTION '% on % is refused: the trial''s records are append-only', TG_OP, TG_TABLE_NAME
        USING ERRCODE = 'insufficient_privilege';
END $$;

-- Any role can write a trigger, so this asks what the log says and not who is calling. A row may go
-- if its participant is erased. A row may change as its latest entry in the log says, and only in
-- the columns that are this trigger's arguments.
CREATE FUNCTION require_logged() RETURNS trigger LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    allowed boolean;
    logged jsonb;
BEGIN
    -- With the schema's name, since a caller's temporary table could take a bare name's place.
    IF TG_OP = 'DELETE' THEN
        EXECUTE format(
            'SELECT erased FROM %I.participants WHERE study_id = $1 AND id = $2', TG_TABLE_SCHEMA
        ) INTO allowed USING OLD.study_id, OLD.participant_id;
    ELSE
        EXECUTE format(
            'SELECT after FROM %I.staff_actions WHERE after IS NOT NULL AND %s '
            'ORDER BY id + 0 DESC LIMIT 1',  -- + 0, or it may search the whole log from its end
            TG_TABLE_SCHEMA,
            CASE TG_TABLE_NAME WHEN 'studies' THEN 'study_id = $2 AND subject IS NULL'
                               ELSE 'study_id = $1 AND subject = $2' END
        ) INTO logged USING to_jsonb(OLD) ->> 'study_id', OLD.id;
        SELECT jsonb_object_agg(key, value) INTO logged FROM jsonb_each(logged)
        WHERE key = ANY (TG_ARGV);
        allowed := to_jsonb(NEW) = to_jsonb(jsonb_populate_record(OLD, coalesce(logged, '{}')));
    END IF;
    IF allowed THEN
        RETURN NULL;
    END IF;
    RAISE EXCEPTION '% on % is refused: the trial''s records are append-only', TG_OP, TG_TABLE_NAME
        USING ERRCODE = 'insufficient_privilege';
END $$;

-- Nothing is changed or removed, except by a trigger that applies an entry of the staff log.
CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON protocols
EXECUTE FUNCTION refuse_change();
CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON policies
EXECUTE FUNCTION refuse_change();
CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON staff_actions
EXECUTE FUNCTION refuse_change();

CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON reports
EXECUTE FUNCTION refuse_change('DELETE');
CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON decisions
EXECUTE FUNCTION refuse_change('DELETE');
CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON rewards
EXECUTE FUNCTION refuse_change('DELETE');
CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON deliveries
EXECUTE FUNCTION refuse_change('DELETE');
CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON attributes
EXECUTE FUNCTION refuse_change('DELETE');
CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON participant_posteriors
EXECUTE FUNCTION refuse_change('DELETE');
CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON reward_uses
EXECUTE FUNCTION refuse_change('DELETE');

-- Their other columns are counts and sums, which each new record updates.
CREATE OR REPLACE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE OF
    id, clock, starts_at, seed, created_at, status, status_since, protocol_version, lost_from,
    lost_until, sealed_since, seal
ON studies EXECUTE FUNCTION refuse_change('UPDATE');
CREATE OR REPLACE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version
ON participants EXECUTE FUNCTION refuse_change('UPDATE');

-- What append_only lets triggers do must be what the staff log says.
CREATE TRIGGER as_logged AFTER DELETE ON reports
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON decisions
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON rewards
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON deliveries
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON attributes
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON participant_posteriors
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON reward_uses
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();

CREATE TRIGGER as_logged AFTER UPDATE OF
    id, clock, starts_at, seed, created_at, status, status_since, protocol_version, lost_from,
    lost_until, sealed_since, seal
ON studies FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged(
    status, status_since, protocol_version, lost_from, lost_until
);
CREATE TRIGGER as_logged AFTER UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version
ON participants FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged(
    start_date, timezone, consent_start_date, consent_end_date, notification_times, status,
    status_since, paused_until, excluded, erased, attributes_version
);

CREATE OR REPLACE VIEW audit.studies AS
SELECT s.id AS study_id, s.clock, s.starts_at, coalesce(s.simulated_now, now()) AS study_time,
       p.document::jsonb AS protocol, p.sha256 AS protocol_hash, p.terms, s.protocol_version,
       s.status, s.status_since, s.sealed_since, s.lost_from, s.lost_until
FROM studies s JOIN protocols p ON (p.study_id, p.version) = (s.id, s.protocol_version);
COMMENT ON VIEW audit.studies IS 'Each study, with the protocol in force and the time on its clock.';

-- A point is lost if its day had begun by a restore after a loss, and it could still be decided when
-- the backup was taken: its day was open, and it had no decision and no later report.
CREATE VIEW audit.lost_points AS
SELECT DISTINCT p.study_id, p.id AS participant_id, t.index,
       p.start_date + (t.index - 1) / loss.each_day AS date
FROM (
    SELECT study_id, c.number, (c.after ->> 'lost_until')::timestamptz AS ended,
           (c.after ->> 'lost_from')::timestamptz
               - (s.protocol ->> 'late_hours')::float8 * interval '1 hour' AS open_since,
           jsonb_array_length(s.protocol -> 'times_of_day') AS each_day,
           (s.protocol ->> 'days')::int AS days
    FROM audit.changes c JOIN audit.studies s USING (study_id)
    WHERE c.action = 'restored' AND c.after ? 'lost_until'
      AND NOT (s.status = 'closed' AND s.status_since <= (c.after ->> 'lost_from')::timestamptz)
    OFFSET 0  -- once for each loss, and not for each participant
) loss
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
    greatest((span.first_day - 1) * loss.each_day + 1, (
        SELECT max(index) FROM reports
        WHERE (study_id, participant_id) = (p.study_id, p.id) AND log_position < loss.number
    ), (
        SELECT max(index) + 1 FROM decisions
        WHERE (study_id, participant_id) = (p.study_id, p.id) AND log_position < loss.number
    )),
    span.last_day * loss.each_day
) AS t (index)
WHERE NOT p.erased;
COMMENT ON VIEW audit.lost_points IS
    'The points between a backup and its restore after a loss. Nobody knows what was decided there.';

-- A colon before a time zone keeps PostgreSQL from reading CET or EET as a fixed offset.
CREATE OR REPLACE VIEW audit.points AS
WITH design AS MATERIALIZED (
    SELECT study_id, status = 'closed' AS closed, (protocol ->> 'days')::int AS days,
           CASE WHEN status = 'closed' THEN status_since ELSE study_time END AS study_time,
           ARRAY(SELECT jsonb_array_elements_text(protocol -> 'times_of_day')) AS times,
           (protocol ->> 'late_hours')::float8 * interval '1 hour' AS grace,
           lost_until IS NOT NULL AS has_losses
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
           WHEN d.unavailable_reason = 'lost' THEN 'lost'
           WHEN d.index IS NOT NULL THEN 'decided'
           WHEN t.index = ANY (last.lost) THEN 'lost'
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
CROSS JOIN unnest(s.times) WITH ORDINALITY AS slot (time_of_day, position)
CROSS JOIN LATERAL (
    SELECT (n.day - 1) * cardinality(s.times) + slot.position::int AS index,
           p.start_date + n.day - 1 AS date,
           (p.start_date + n.day)::timestamp AT TIME ZONE (':' || p.timezone) AS ends
) t
-- LIMIT makes these look-ups. As plain joins they would read the whole study for a few participants.
LEFT JOIN LATERAL (
    SELECT index, unavailable_reason FROM decisions
    WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index) LIMIT 1
) d ON true
LEFT JOIN LATERAL (
    SELECT index FROM reports
    WHERE (study_id, participant_id, index) = (p.study_id, p.id, t.index) LIMIT 1
) r ON true
WHERE NOT p.erased;
COMMENT ON VIEW audit.points IS
    'Every decision point whose day has begun. status: decided, reported (but not decided), '
    'pending (still open), missed, withdrawn, outside_consent, closed (the study was), '
    'not_scheduled (past the last day of the protocol then in force) or lost (with the database).';
