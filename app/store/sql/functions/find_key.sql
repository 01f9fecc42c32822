CREATE FUNCTION find_key(hash_in_hex text) RETURNS TABLE (
    id bigint, name text, role text, study_id text, participant_id text,
    created_at timestamptz, revoked_at timestamptz
) LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
    SELECT k.id, k.name, k.role, k.study_id, k.participant_id, k.created_at, k.revoked_at
    FROM keys k WHERE k.sha256 = decode(hash_in_hex, 'hex');
END $$;
COMMENT ON FUNCTION find_key IS 'The key or token with this SHA-256 hash, revoked or not.';
