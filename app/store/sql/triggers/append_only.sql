-- Nothing is changed or removed, except by a trigger that applies an entry of the staff log.
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON protocols
EXECUTE FUNCTION refuse_change();
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON policies
EXECUTE FUNCTION refuse_change();
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON staff_actions
EXECUTE FUNCTION refuse_change();
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON allocations
EXECUTE FUNCTION refuse_change();

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON reports
EXECUTE FUNCTION refuse_change('DELETE');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON decisions
EXECUTE FUNCTION refuse_change('DELETE');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON rewards
EXECUTE FUNCTION refuse_change('DELETE');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON outcomes
EXECUTE FUNCTION refuse_change('DELETE');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON deliveries
EXECUTE FUNCTION refuse_change('DELETE');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON attributes
EXECUTE FUNCTION refuse_change('DELETE');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON participant_posteriors
EXECUTE FUNCTION refuse_change('DELETE');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON reward_uses
EXECUTE FUNCTION refuse_change('DELETE');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON plans
EXECUTE FUNCTION refuse_change('DELETE');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON readings
EXECUTE FUNCTION refuse_change('DELETE');

-- Their other columns are counts and sums, which each new record updates.
CREATE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE OF
    id, clock, starts_at, seed, created_at, status, status_since, protocol_version, lost_from,
    lost_until, sealed_since, seal, closed_before
ON studies EXECUTE FUNCTION refuse_change('UPDATE');
CREATE TRIGGER append_only BEFORE DELETE OR TRUNCATE OR UPDATE OF
    study_id, id, start_date, timezone, consent_start_date, consent_end_date, notification_times,
    status, status_since, paused_until, excluded, erased, enrolled_at, log_position, seal,
    upgrade_seal, attributes_version, accept_late_data, arm, closed_through, opted_out
ON participants EXECUTE FUNCTION refuse_change('UPDATE');
