ALTER TABLE decisions
    ADD slow_dosage float8, ADD send_rate float8, ADD wear_effect float8, ADD carryover_features float8[];
COMMENT ON COLUMN decisions.slow_dosage IS 'This and the next three are NULL without `wear`.';
COMMENT ON COLUMN decisions.send_rate IS
    'The share of later points that are expected to get a message.';
COMMENT ON COLUMN decisions.wear_effect IS 'The part of delayed_effect from weaker later messages.';
COMMENT ON COLUMN decisions.carryover_features IS
    'In the order of the terms in policies.carryover.';

ALTER TABLE policies ADD carryover jsonb;
COMMENT ON COLUMN policies.carryover IS
    'The regression without states. NULL without the key `wear`.';

CREATE OR REPLACE VIEW audit.decision_trace AS
SELECT study_id, participant_id, index, d.day, d.time_of_day, d.decided_at, r.report,
       d.requested_available, d.available, d.state, d.dosage, d.policy_version, d.advantage_mean,
       d.advantage_variance, d.delayed_effect, d.probability, d.fallback, d.seed, d.draw, d.action,
       d.features, w.reward, w.reward_sd, w.engineered_reward,
       w.first_policy_version AS reward_first_used_by,
       (
           -- The furthest that the message got.
           SELECT e.status FROM deliveries e
           WHERE (e.study_id, e.participant_id, e.index) = (d.study_id, d.participant_id, d.index)
           ORDER BY array_position(ARRAY['opened', 'shown', 'failed'], e.status) LIMIT 1
       ) AS delivery,
       d.software_version, d.recorded_at, d.protocol_version, d.unavailable_reason, d.log_position,
       d.warm_up, d.message, d.message_probability, d.message_draw, r.notes,
       coalesce(w.reward_sent, w.reward) AS reward_sent, w.revision AS reward_revision,
       d.slow_dosage, d.send_rate, d.wear_effect, d.carryover_features
FROM decisions d
JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN LATERAL (
    SELECT reward, reward_sent, reward_sd, engineered_reward, revision, first_policy_version
    FROM rewards LEFT JOIN reward_uses USING (study_id, participant_id, index, revision)
    WHERE (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY revision DESC LIMIT 1
) w ON true;
COMMENT ON VIEW audit.decision_trace IS
    'Each decision from report to state, advantage, probability, draw, action, delivery and reward.';

-- Every version of a protocol has the same terms.
CREATE OR REPLACE VIEW audit.policy_history AS
SELECT p.study_id, p.version, p.published_at, j.kind, j.night, j.reason, p.rewards_used,
       p.noise_variance, p.hyperparameter_fit, t.terms, p.population_mean, p.population_covariance,
       p.random_effects_covariance, p.software_version, p.restarted, p.log_position,
       p.participants_used, p.carryover
FROM policies p
JOIN protocols t ON (t.study_id, t.version) = (p.study_id, 1)
LEFT JOIN jobs j ON j.id = p.job_id;
COMMENT ON VIEW audit.policy_history IS 'Each policy version, and the update that made it.';
