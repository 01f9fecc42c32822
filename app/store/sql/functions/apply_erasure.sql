CREATE FUNCTION apply_erasure() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    name text;
    model record;
BEGIN
    FOREACH name IN ARRAY ARRAY[
        'refusals', 'attributes', 'deliveries', 'reward_uses', 'rewards', 'outcomes', 'plans',
        'wakeups', 'outbox', 'replies', 'readings', 'decisions', 'reports'
    ] LOOP
        EXECUTE format('DELETE FROM %I WHERE study_id = $1 AND participant_id = $2', name)
        USING NEW.study_id, NEW.subject;
    END LOOP;
    -- What they wrote before their number was known.
    DELETE FROM replies WHERE study_id = NEW.study_id AND participant_id IS NULL AND phone = (
        SELECT phone FROM contacts WHERE (study_id, participant_id) = (NEW.study_id, NEW.subject)
    );
    DELETE FROM contacts WHERE (study_id, participant_id) = (NEW.study_id, NEW.subject);
    DELETE FROM latest_states WHERE (study_id, participant_id) = (NEW.study_id, NEW.subject);
    UPDATE participants SET (last_sequence, reward_count, reward_mean, reward_squares) = (0, 0, 0, 0),
        (plan_count, plans_reviewed, plans_seal, other_reward_sums) = (NULL, NULL, NULL, NULL)
    WHERE study_id = NEW.study_id AND id = NEW.subject;
    -- Naming the versions lets it use the primary key.
    FOR model IN
        SELECT learner, array_agg(version) AS versions FROM policies
        WHERE study_id = NEW.study_id GROUP BY learner
    LOOP
        DELETE FROM participant_posteriors
        WHERE (study_id, learner, participant_id) = (NEW.study_id, model.learner, NEW.subject)
          AND policy_version = ANY (model.versions);
    END LOOP;
    RETURN NULL;
END $$;
