CREATE VIEW audit.jobs AS
SELECT id, study_id, kind, night, reason, status, attempts, policy_version, detail, created_at,
       started_at, finished_at, retry_at, component
FROM jobs LEFT JOIN audit.learners USING (study_id, learner);
COMMENT ON VIEW audit.jobs IS 'Every update, nightly or asked for.';
