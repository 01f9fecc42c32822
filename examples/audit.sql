-- Ten questions that an auditor's role can ask, here of the study 'pilot'.

-- Where phones decide ahead, decision_trace also has the draws that were cancelled afterwards. To
-- count messages there, add `AND NOT cancelled`.

-- Why did this participant get this message?
SELECT report, state, policy_version, advantage_mean, advantage_variance, probability, draw, action
FROM audit.decision_trace WHERE study_id = 'pilot' AND participant_id = 'p001' AND index = 6;

-- Did every action follow from its draw, and every probability keep within its bounds?
SELECT bool_and(action = (draw < probability)::int) AS followed_draws,
       min(probability) FILTER (WHERE available AND NOT fallback) AS lowest,
       max(probability) FILTER (WHERE available AND NOT fallback) AS highest
FROM audit.decision_trace WHERE study_id = 'pilot';

-- Whose number of messages lies furthest from what their probabilities give?
SELECT participant_id, sent, expected, z FROM audit.sent_against_expected
WHERE study_id = 'pilot' ORDER BY abs(z) DESC NULLS LAST LIMIT 5;

-- Who missed the most decision points?
SELECT participant_id, count(*) AS missing, count(*) FILTER (WHERE status = 'reported') AS sent_late
FROM audit.missing_points WHERE study_id = 'pilot' GROUP BY 1 ORDER BY 2 DESC LIMIT 5;

-- When did the policy fail?
SELECT decided_at::date AS day, count(*) AS fallbacks FROM audit.fallbacks
WHERE study_id = 'pilot' GROUP BY 1 ORDER BY 1;

-- Which rewards was policy version 1 the first to learn from?
SELECT participant_id, index, reward, engineered_reward FROM audit.decision_trace
WHERE study_id = 'pilot' AND reward_first_used_by = 1 ORDER BY 1, 2;

-- How did the estimated effect of a message on one participant develop?
SELECT policy_version, rewards_used, mean, sd FROM audit.participant_posteriors
WHERE study_id = 'pilot' AND participant_id = 'p001' AND term = 'beta.intercept' ORDER BY 1;

-- When were the hyperparameters fitted, and who asked for it?
SELECT version, published_at, night, reason, noise_variance, hyperparameter_fit ->> 'accepted'
FROM audit.policy_history WHERE study_id = 'pilot' AND hyperparameter_fit IS NOT NULL ORDER BY 1;

-- Who paused or withdrew anyone, and why?
SELECT recorded_at, actor, action, subject AS participant_id, reason FROM audit.staff_actions
WHERE study_id = 'pilot' AND action IN ('pause', 'resume', 'withdraw') ORDER BY id;

-- Was anyone randomised after they had withdrawn?
SELECT participant_id, status_since AS withdrawn_at,
       count(*) FILTER (WHERE decided_at > status_since) AS decisions_afterwards
FROM audit.participants LEFT JOIN audit.decision_trace USING (study_id, participant_id)
WHERE study_id = 'pilot' AND status = 'withdrawn' GROUP BY 1, 2;
