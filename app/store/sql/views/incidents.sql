CREATE VIEW audit.incidents AS SELECT * FROM incidents;
COMMENT ON VIEW audit.incidents IS 'Every problem, and what staff did about it.';
