CREATE VIEW audit.reports AS
SELECT study_id, participant_id, index, day, time_of_day, report, sequence, received_at,
       log_position, notes, component, at, utc_offset
FROM reports;
COMMENT ON VIEW audit.reports IS 'Every report as received, with or without a decision.';
