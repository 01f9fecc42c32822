CREATE VIEW audit.policy_history AS
SELECT p.study_id, p.version, p.published_at, j.kind, j.night, j.reason, p.rewards_used,
       p.noise_variance, p.hyperparameter_fit, t.terms, p.population_mean, p.population_covariance,
       p.random_effects_covariance, p.software_version, p.restarted, p.log_position,
       p.participants_used, p.carryover, t.component
FROM policies p
JOIN audit.learners t ON (t.study_id, t.learner) = (p.study_id, p.learner)
LEFT JOIN jobs j ON j.id = p.job_id;
COMMENT ON VIEW audit.policy_history IS 'Each policy version, and the update that made it.';
