-- Every version of a protocol has the same models, with the same terms.
CREATE VIEW audit.learners AS
SELECT study_id, ''::text COLLATE "C" AS learner,
       document::jsonb ->> 'learning_component' AS component, terms
FROM protocols WHERE version = 1
UNION ALL
SELECT study_id, other.key, other.key, ARRAY(SELECT jsonb_array_elements_text(other.value))
FROM protocols, jsonb_each(other_terms) other WHERE version = 1;
COMMENT ON VIEW audit.learners IS
    'Each model of a study, with its component and the names of its weights. The tables know it by '
    'learner, which is empty for the protocol''s learning_component.';
