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
    FROM protocols, unnest(terms) WITH ORDINALITY AS listed (term, position) WHERE version = 1
) t USING (study_id);
COMMENT ON VIEW audit.participant_posteriors IS
    'A row per participant, version and weight. sd is kept for the weights that decisions use. '
    'Without rows here, a participant has the population''s posterior plus the random effects.';
