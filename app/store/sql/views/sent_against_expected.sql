CREATE VIEW audit.sent_against_expected AS
SELECT d.study_id, participant_id, count(*) AS decisions, sum(action) AS sent,
       sum(probability) AS expected, sum(probability * (1 - probability)) AS variance,
       sum(action - probability) / sqrt(nullif(sum(probability * (1 - probability)), 0)) AS z,
       p.excluded
FROM decisions d JOIN participants p ON (p.study_id, p.id) = (d.study_id, d.participant_id)
WHERE available AND (origin <> 'ahead' OR (
    SELECT unavailable_reason IS NULL FROM plans
    WHERE (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY number DESC LIMIT 1
))
GROUP BY d.study_id, participant_id, p.excluded;
COMMENT ON VIEW audit.sent_against_expected IS
    'Per participant: the messages that stand, against the sum of their probabilities.';
