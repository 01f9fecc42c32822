CREATE VIEW audit.protocol_versions AS
SELECT p.study_id, p.version AS protocol_version, p.document::jsonb AS protocol,
       p.sha256 AS protocol_hash, c.changed_at, c.actor, c.reason, c.details AS changes
FROM protocols p
LEFT JOIN audit.changes c ON c.study_id = p.study_id AND c.action = 'amend_protocol'
    AND c.after -> 'protocol_version' = to_jsonb(p.version);
COMMENT ON VIEW audit.protocol_versions IS 'Each protocol version, and the amendment that made it.';
