-- A colon before a time zone keeps PostgreSQL from reading CET or EET as a fixed offset.
CREATE FUNCTION pause_end(p participants) RETURNS timestamptz LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN p.status = 'paused'
        THEN p.paused_until::timestamp AT TIME ZONE (':' || p.timezone) END
$$;
COMMENT ON FUNCTION pause_end IS 'When the participant''s pause ends by itself, if it does.';
