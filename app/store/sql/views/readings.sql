CREATE VIEW audit.readings AS
SELECT study_id, participant_id, number, received_at, meaning, index, reward, log_position
FROM readings;
COMMENT ON VIEW audit.readings IS
    'What was read from each reply, without its words; and each reward for an unanswered question.';
