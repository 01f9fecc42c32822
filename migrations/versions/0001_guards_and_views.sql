-- The second half of revision 0001: what SQLAlchemy's tables cannot declare.

CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION '% on % is refused: the trial''s records are append-only', TG_OP, TG_TABLE_NAME
        USING ERRCODE = 'insufficient_privilege';
END $$;

DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY[
        'protocols', 'reports', 'decisions', 'rewards', 'deliveries', 'policies',
        'participant_posteriors', 'reward_uses', 'staff_actions'
    ] LOOP
        EXECUTE format(
            'CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON %I '
            'EXECUTE FUNCTION refuse_change()', name
        );
    END LOOP;
END $$;

CREATE TRIGGER append_only
BEFORE DELETE OR TRUNCATE OR UPDATE OF id, clock, starts_at, seed, created_at ON studies
EXECUTE FUNCTION refuse_change();

CREATE TRIGGER append_only
BEFORE DELETE OR TRUNCATE OR UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, enrolled_at
ON participants
EXECUTE FUNCTION refuse_change();

CREATE SCHEMA audit;
COMMENT ON SCHEMA audit IS 'Views for auditors. None shows a key''s hash or a study''s seed.';

CREATE VIEW audit.studies AS
SELECT s.id AS study_id, s.clock, s.starts_at, coalesce(s.simulated_now, now()) AS study_time,
       p.document::jsonb AS protocol, p.sha256 AS protocol_hash, p.terms
FROM studies s JOIN protocols p ON p.study_id = s.id;
COMMENT ON VIEW audit.studies IS 'Each study, with its frozen protocol and the time on its clock.';

CREATE VIEW audit.participants AS
SELECT study_id, id AS participant_id, start_date, timezone, status, status_since,
       consent_start_date, consent_end_date, enrolled_at
FROM participants;
COMMENT ON VIEW audit.participants IS 'Everyone enrolled.';

CREATE VIEW audit.reports AS
SELECT study_id, participant_id, index, day, time_of_day, report, sequence, received_at FROM reports;
COMMENT ON VIEW audit.reports IS 'Every report as received, with or without a decision.';

CREATE VIEW audit.decision_trace AS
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
       d.software_version, d.recorded_at
FROM decisions d
JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN rewards w USING (study_id, participant_id, index)
LEFT JOIN reward_uses u USING (study_id, participant_id, index);
COMMENT ON VIEW audit.decision_trace IS
    'Each decision from report to state, advantage, probability, draw, action, delivery and reward.';

CREATE VIEW audit.policy_history AS
SELECT p.study_id, p.version, p.published_at, j.kind, j.night, j.reason, p.rewards_used,
       p.noise_variance, p.hyperparameter_fit, t.terms, p.population_mean, p.population_covariance,
       p.random_effects_covariance, p.software_version
FROM policies p JOIN protocols t USING (study_id) LEFT JOIN jobs j ON j.id = p.job_id;
COMMENT ON VIEW audit.policy_history IS 'Each policy version, and the update that made it.';

CREATE VIEW audit.participant_posteriors AS
SELECT p.study_id, p.participant_id, p.policy_version, p.rewards_used, t.term,
       p.mean[t.position] AS mean, sqrt(p.advantage_covariance[t.place][t.place]) AS sd
FROM participant_posteriors p
JOIN (
    SELECT study_id, term, position,
           CASE WHEN term ~ '^(beta|delta)\.' THEN
               count(*) FILTER (WHERE term ~ '^(beta|delta)\.')
               OVER (PARTITION BY study_id ORDER BY position)
           END AS place
    FROM protocols, unnest(terms) WITH ORDINALITY AS listed (term, position)
) t USING (study_id);
COMMENT ON VIEW audit.participant_posteriors IS
    'A row per participant, version and weight. sd is kept for the weights that decisions use. '
    'Without rows here, a participant has the population''s posterior plus the random effects.';

-- A colon before a time zone keeps PostgreSQL from reading CET or EET as a fixed offset.
CREATE VIEW audit.points AS
WITH design AS MATERIALIZED (
    SELECT study_id, study_time, (protocol ->> 'days')::int AS days,
           ARRAY(SELECT jsonb_array_elements_text(protocol -> 'times_of_day')) AS times,
           (protocol ->> 'late_hours')::float8 * interval '1 hour' AS grace
    FROM audit.studies
)
SELECT p.study_id, p.id AS participant_id, t.index, n.day, slot.time_of_day, t.date,
       CASE
           WHEN d.index IS NOT NULL THEN 'decided'
           WHEN r.index IS NOT NULL THEN 'reported'
           WHEN t.date < p.consent_start_date OR t.date > p.consent_end_date THEN 'outside_consent'
           WHEN p.status = 'withdrawn' AND p.status_since < t.ends THEN 'withdrawn'
           WHEN s.study_time < t.ends + s.grace AND NOT EXISTS (
               SELECT FROM reports later
               WHERE (later.study_id, later.participant_id) = (p.study_id, p.id)
                 AND later.index > t.index
           ) THEN 'pending'
           ELSE 'missed'
       END AS status
FROM participants p
JOIN design s USING (study_id)
CROSS JOIN generate_series(
    1, least(s.days, (s.study_time AT TIME ZONE (':' || p.timezone))::date - p.start_date + 1)
) AS n (day)
CROSS JOIN unnest(s.times) WITH ORDINALITY AS slot (time_of_day, position)
CROSS JOIN LATERAL (
    SELECT (n.day - 1) * cardinality(s.times) + slot.position::int AS index,
           p.start_date + n.day - 1 AS date,
           (p.start_date + n.day)::timestamp AT TIME ZONE (':' || p.timezone) AS ends
) t
LEFT JOIN decisions d ON (d.study_id, d.participant_id, d.index) = (p.study_id, p.id, t.index)
LEFT JOIN reports r ON (r.study_id, r.participant_id, r.index) = (p.study_id, p.id, t.index);
COMMENT ON VIEW audit.points IS
    'Every decision point whose day has begun. status: decided, reported (but not decided), '
    'pending (still open), missed, withdrawn or outside_consent.';

CREATE VIEW audit.missing_points AS
SELECT * FROM audit.points WHERE status IN ('missed', 'reported');
COMMENT ON VIEW audit.missing_points IS 'The points that should have had a decision, and have none.';

CREATE VIEW audit.fallbacks AS
SELECT study_id, participant_id, index, decided_at, policy_version, probability, draw, action
FROM decisions WHERE fallback;
COMMENT ON VIEW audit.fallbacks IS 'The decisions at which the policy failed.';

CREATE VIEW audit.sent_against_expected AS
SELECT study_id, participant_id, count(*) AS decisions, sum(action) AS sent,
       sum(probability) AS expected, sum(probability * (1 - probability)) AS variance,
       sum(action - probability) / sqrt(nullif(sum(probability * (1 - probability)), 0)) AS z
FROM decisions WHERE available GROUP BY study_id, participant_id;
COMMENT ON VIEW audit.sent_against_expected IS
    'Per participant: messages assigned, against the sum of their probabilities.';

CREATE VIEW audit.staff_actions AS
SELECT id, study_id, recorded_at, actor, key_id, action, subject, reason FROM staff_actions;
COMMENT ON VIEW audit.staff_actions IS 'Who did what, when and why.';

CREATE VIEW audit.jobs AS SELECT * FROM jobs;
COMMENT ON VIEW audit.jobs IS 'Every update, nightly or asked for.';

CREATE VIEW audit.incidents AS SELECT * FROM incidents;
COMMENT ON VIEW audit.incidents IS 'Every problem, and what staff did about it.';
