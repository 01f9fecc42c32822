CREATE VIEW audit.decision_trace AS
SELECT study_id, participant_id, index, d.day, d.time_of_day, d.decided_at, r.report,
       coalesce(plan.requested_available, d.requested_available) AS requested_available,
       d.available AND counts AS available, d.state, d.dosage, d.policy_version, d.advantage_mean,
       d.advantage_variance, d.delayed_effect,
       CASE WHEN counts THEN d.probability ELSE 0 END AS probability,
       d.fallback AND counts AS fallback, d.seed, d.draw,
       CASE WHEN counts THEN d.action ELSE 0::smallint END AS action,
       d.features, w.reward, w.reward_sd, w.engineered_reward,
       w.first_policy_version AS reward_first_used_by,
       (
           -- The furthest that the message got.
           SELECT e.status FROM deliveries e
           WHERE (e.study_id, e.participant_id, e.index) = (d.study_id, d.participant_id, d.index)
           ORDER BY array_position(
               ARRAY['opened', 'shown', 'delivered', 'failed', 'sent', 'unknown', 'stopped'],
               e.status
           ) LIMIT 1
       ) AS delivery,
       d.software_version, d.recorded_at, d.protocol_version,
       CASE WHEN counts THEN d.unavailable_reason ELSE plan.unavailable_reason END
           AS unavailable_reason,
       d.log_position, d.warm_up AND counts AS warm_up,
       CASE WHEN counts THEN d.message END AS message,
       CASE WHEN counts THEN d.message_probability END AS message_probability,
       CASE WHEN counts THEN d.message_draw END AS message_draw, r.notes,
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
       CASE WHEN counts THEN d.factors END AS factors,
       CASE WHEN d.origin = 'ahead' THEN plan.at ELSE d.at END AS at,
       CASE WHEN d.origin = 'ahead' THEN plan.utc_offset ELSE d.utc_offset END AS utc_offset,
       d.origin = 'ahead' AS decided_ahead, d.assumed_report, d.budget, d.origin,
       plan.unavailable_reason IS NOT DISTINCT FROM 'cancelled' AS cancelled,
       coalesce(plan.withheld, false) AS withheld, d.stages, d.text_id
FROM decisions d
LEFT JOIN LATERAL (
    SELECT unavailable_reason, requested_available, withheld, at, utc_offset FROM plans
    WHERE d.origin = 'ahead'
      AND (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY number DESC LIMIT 1
) plan ON true
-- A cancelled point shows its draw, since a phone may have acted on it.
CROSS JOIN LATERAL (SELECT coalesce(plan.unavailable_reason = 'cancelled', true)) draw (counts)
LEFT JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN LATERAL (
    SELECT reward, reward_sent, reward_sd, engineered_reward, revision, first_policy_version
    FROM rewards LEFT JOIN reward_uses USING (study_id, participant_id, index, revision)
    WHERE (study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)
    ORDER BY revision DESC LIMIT 1
) w ON true;
COMMENT ON VIEW audit.decision_trace IS
    'Each decision from report to state, advantage, probability, draw, action, delivery and reward.';
