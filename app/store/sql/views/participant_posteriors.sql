CREATE VIEW audit.participant_posteriors AS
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
