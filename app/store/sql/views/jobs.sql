CREATE VIEW audit.jobs AS SELECT * FROM jobs;
COMMENT ON VIEW audit.jobs IS 'Every update, nightly or asked for.';
