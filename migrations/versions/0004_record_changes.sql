-- Revision 0004, once its columns are added: constraints and views.
-- What makes a change, and the guards that let it pass, need the columns of 0005 and are there.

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

CREATE FUNCTION study_gate(study text) RETURNS bigint LANGUAGE sql IMMUTABLE
AS $$ SELECT hashtextextended('rebandit gate ' || study, 0) $$;
COMMENT ON FUNCTION study_gate IS
    'An advisory lock. Participants'' transactions share it; a change to the study holds it alone.';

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
