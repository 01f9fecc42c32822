CREATE VIEW audit.missing_points AS
SELECT * FROM audit.points WHERE status IN ('missed', 'reported');
COMMENT ON VIEW audit.missing_points IS 'The points that should have had a decision, and have none.';
