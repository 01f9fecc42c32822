-- A gate is a lock on one of 32 empty tables. Any role could take an advisory lock, and a row's lock
-- lets new sharers overtake someone who waits to hold it alone.
CREATE FUNCTION lock_gate(study text, alone boolean) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format(
        'LOCK rebandit_locks.gate_%s IN %s MODE',
        get_byte(sha256(convert_to(study, 'UTF8')), 0) % 32,
        CASE WHEN alone THEN 'EXCLUSIVE' ELSE 'ROW SHARE' END
    );
END $$;
COMMENT ON FUNCTION lock_gate IS
    'Participants'' transactions share a study''s gate; a change to the study holds it alone.';
