-- Any role can write a trigger, so this asks what the log says and not who is calling. A row may go
-- if its participant is erased. A row may change as its latest entry in the log says, and only in
-- the columns that are this trigger's arguments.
CREATE FUNCTION require_logged() RETURNS trigger LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    allowed boolean;
    logged jsonb;
BEGIN
    -- With the schema's name, since a caller's temporary table could take a bare name's place.
    IF TG_OP = 'DELETE' THEN
        EXECUTE format(
            'SELECT erased FROM %I.participants WHERE study_id = $1 AND id = $2', TG_TABLE_SCHEMA
        ) INTO allowed USING OLD.study_id, OLD.participant_id;
    ELSE
        EXECUTE format(
            'SELECT after FROM %I.staff_actions WHERE after IS NOT NULL AND %s '
            'ORDER BY id + 0 DESC LIMIT 1',  -- + 0, or it may search the whole log from its end
            TG_TABLE_SCHEMA,
            CASE TG_TABLE_NAME WHEN 'studies' THEN 'study_id = $2 AND subject IS NULL'
                               ELSE 'study_id = $1 AND subject = $2' END
        ) INTO logged USING to_jsonb(OLD) ->> 'study_id', OLD.id;
        SELECT jsonb_object_agg(key, value) INTO logged FROM jsonb_each(logged)
        WHERE key = ANY (TG_ARGV);
        allowed := to_jsonb(NEW) = to_jsonb(jsonb_populate_record(OLD, coalesce(logged, '{}')));
    END IF;
    IF allowed THEN
        RETURN NULL;
    END IF;
    RAISE EXCEPTION '% on % is refused: the trial''s records are append-only', TG_OP, TG_TABLE_NAME
        USING ERRCODE = 'insufficient_privilege';
END $$;
