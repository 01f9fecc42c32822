CREATE VIEW audit.studies AS
SELECT s.id AS study_id, s.clock, s.starts_at, coalesce(s.simulated_now, now()) AS study_time,
       p.document::jsonb AS protocol, p.sha256 AS protocol_hash, p.terms, s.protocol_version,
       s.status, s.status_since, s.sealed_since, s.lost_from, s.lost_until
FROM studies s JOIN protocols p ON (p.study_id, p.version) = (s.id, s.protocol_version);
COMMENT ON VIEW audit.studies IS 'Each study, with the protocol in force and the time on its clock.';
