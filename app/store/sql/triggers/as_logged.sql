-- What append_only lets triggers do must be what the staff log says.
CREATE TRIGGER as_logged AFTER DELETE ON reports
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON decisions
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON rewards
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON outcomes
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON deliveries
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON attributes
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON participant_posteriors
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON reward_uses
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON plans
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();
CREATE TRIGGER as_logged AFTER DELETE ON readings
FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged();

CREATE TRIGGER as_logged AFTER UPDATE OF
    id, clock, starts_at, seed, created_at, status, status_since, protocol_version, lost_from,
    lost_until, sealed_since, seal, closed_before
ON studies FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged(
    status, status_since, protocol_version, lost_from, lost_until, closed_before
);
CREATE TRIGGER as_logged AFTER UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version, accept_late_data, arm, closed_through, opted_out
ON participants FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION require_logged(
    start_date, timezone, consent_start_date, consent_end_date, notification_times, status,
    status_since, paused_until, excluded, erased, attributes_version, accept_late_data,
    closed_through, opted_out
);
