CREATE VIEW audit.attributes AS
SELECT study_id, participant_id, version, attributes FROM attributes;
COMMENT ON VIEW audit.attributes IS 'Each version of each participant''s attributes.';
