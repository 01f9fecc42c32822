CREATE FUNCTION record_point(
    added json, sequence integer, rewards integer, mean float8, squares float8
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    point record;
BEGIN
    SELECT * INTO point FROM json_to_record(added)
    AS (
        study text, participant text, report reports, reward rewards, decision decisions,
        other_sums jsonb
    );
    IF (point.report).index IS NOT NULL THEN
        INSERT INTO reports SELECT (point.report).*;
    END IF;
    IF (point.reward).index IS NOT NULL THEN
        INSERT INTO rewards SELECT (point.reward).*;
    END IF;
    IF (point.decision).index IS NOT NULL THEN
        INSERT INTO decisions SELECT (point.decision).*;
    END IF;
    UPDATE participants
    SET (last_sequence, reward_count, reward_mean, reward_squares, other_reward_sums)
      = (sequence, rewards, mean, squares, point.other_sums)
    WHERE (study_id, id) = (point.study, point.participant);
END $$;
COMMENT ON FUNCTION record_point IS
    'Add a report, a reward and a decision, each a row or null, and keep the running sums.';
