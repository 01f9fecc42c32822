CREATE VIEW audit.slots AS
SELECT study_id,
       row_number() OVER (PARTITION BY study_id ORDER BY t.place, c.key COLLATE "C")::int AS position,
       t.time_of_day, c.key AS component,
       ARRAY(
           SELECT number::int FROM unnest(
               '{monday,tuesday,wednesday,thursday,friday,saturday,sunday}'::text[]
           ) WITH ORDINALITY AS week (name, number)
           WHERE coalesce(
               nullif(c.value -> 'weekdays', 'null') ? name,
               nullif(protocol -> 'weekdays', 'null') ? name, true
           )
       ) AS weekdays
FROM audit.studies
CROSS JOIN jsonb_array_elements_text(protocol -> 'times_of_day') WITH ORDINALITY AS t (time_of_day, place)
LEFT JOIN jsonb_each(protocol -> 'components') c ON true
WHERE c.key IS NULL OR c.value -> 'times_of_day' ? t.time_of_day;
COMMENT ON VIEW audit.slots IS
    'The points of a day, in the order of their numbers. Among the weekdays, 1 is Monday.';
