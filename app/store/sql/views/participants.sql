CREATE VIEW audit.participants AS
SELECT study_id, p.id AS participant_id, start_date, timezone,
       CASE WHEN pause.over THEN 'active' ELSE p.status END AS status,
       CASE WHEN pause.over THEN pause_end(p) ELSE p.status_since END AS status_since,
       consent_start_date, consent_end_date, enrolled_at,
       CASE WHEN NOT pause.over THEN paused_until END AS paused_until, excluded, erased,
       accept_late_data, arm, CASE WHEN arm IS NOT NULL THEN stratum IS NOT NULL END AS arm_drawn
FROM participants p JOIN studies s ON s.id = p.study_id,
LATERAL (SELECT pause_end(p) <= coalesce(s.simulated_now, now()) AS over) pause;
COMMENT ON VIEW audit.participants IS 'Everyone enrolled, as they stand now.';
