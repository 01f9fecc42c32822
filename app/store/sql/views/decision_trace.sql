CREATE VIEW audit.decision_trace AS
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
       d.slow_dosage, d.send_rate, d.wear_effect, d.carryover_features,
       (
           SELECT jsonb_object_agg(name, value) FROM (
               SELECT DISTINCT ON (name) name, value FROM outcomes o
               WHERE (o.study_id, o.participant_id, o.index) = (d.study_id, d.participant_id, d.index)
               ORDER BY name, revision DESC
           ) in_force WHERE value IS NOT NULL
       ) AS outcomes,
       d.component,
       (SELECT arm FROM participants p WHERE (p.study_id, p.id) = (d.study_id, d.participant_id)) AS arm,
       d.factors, d.at, d.utc_offset, d.assumed_report IS NOT NULL AS decided_ahead, d.assumed_report,
       d.budget
FROM decisions d
LEFT JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN LATERAL (
    SELECT reward, reward_sent, reward_sd, engineered_reward, revision, first_policy_version
    FROM rewards LEFT JOIN reward_uses USING (study_id, participant_id, index, revision)
    WHERE (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY revision DESC LIMIT 1
) w ON true;
COMMENT ON VIEW audit.decision_trace IS
    'Each decision from report to state, advantage, probability, draw, action, delivery and reward.';
