CREATE VIEW audit.staff_actions AS
SELECT id, study_id, recorded_at, actor, key_id, action, subject, reason, number FROM staff_actions;
COMMENT ON VIEW audit.staff_actions IS 'Who did what, when and why.';
