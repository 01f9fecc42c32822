CREATE VIEW audit.slots AS
SELECT study_id,
       row_number() OVER (
           PARTITION BY study_id ORDER BY own.place NULLS LAST, c.key COLLATE "C"
       )::int AS position,
       own.time_of_day, c.key AS component, c.weekdays, own.place IS NULL AS triggered,
       coalesce(c.value ->> 'every_days', parsed.protocol ->> 'every_days', '1')::int AS every_days,
       coalesce(c.value ->> 'first_day', parsed.protocol ->> 'first_day', '1')::int AS first_day,
       nullif(c.value -> 'only_in', 'null') AS only_in
FROM audit.studies s
-- With OFFSET, a protocol is parsed once, and not anew for each weekday of each slot.
CROSS JOIN LATERAL (SELECT s.protocol OFFSET 0) parsed
CROSS JOIN LATERAL (
    SELECT key, value, ARRAY(
        SELECT number::int FROM unnest(
            '{monday,tuesday,wednesday,thursday,friday,saturday,sunday}'::text[]
        ) WITH ORDINALITY AS week (name, number)
        WHERE coalesce(
            nullif(value -> 'weekdays', 'null') ? name,
            nullif(parsed.protocol -> 'weekdays', 'null') ? name, true
        )
    ) AS weekdays
    FROM (SELECT) at_least_one LEFT JOIN jsonb_each(parsed.protocol -> 'components') ON true
    OFFSET 0
) c
CROSS JOIN LATERAL (
    SELECT * FROM jsonb_array_elements_text(parsed.protocol -> 'times_of_day')
        WITH ORDINALITY AS t (name, place)
    WHERE c.key IS NULL OR c.value -> 'times_of_day' ? t.name
    UNION ALL
    SELECT 'event', NULL FROM generate_series(
        1, coalesce(c.value ->> 'max_points_per_day', parsed.protocol ->> 'max_points_per_day')::int
    ) WHERE coalesce(c.value, parsed.protocol) -> 'triggered' = 'true'
) own (time_of_day, place);
COMMENT ON VIEW audit.slots IS
    'The points of a day, in the order of their numbers. Among the weekdays, 1 is Monday. '
    'Events take the triggered ones as they arrive.';
