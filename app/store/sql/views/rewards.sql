CREATE VIEW audit.rewards AS
SELECT study_id, participant_id, index, revision, coalesce(reward_sent, reward) AS reward_sent,
       reward, reward_sd, engineered_reward, received_at, corrected_by, reason,
       first_policy_version AS first_used_by, sequence, log_position
FROM rewards LEFT JOIN reward_uses USING (study_id, participant_id, index, revision);
COMMENT ON VIEW audit.rewards IS
    'Every reward, and each correction of it. reward is NULL for a retraction, and received_at '
    'where the next report brought it.';
