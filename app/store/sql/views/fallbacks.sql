CREATE VIEW audit.fallbacks AS
SELECT study_id, participant_id, index, decided_at, policy_version, probability, draw, action,
       component
FROM decisions WHERE fallback;
COMMENT ON VIEW audit.fallbacks IS 'The decisions at which the policy failed.';
