-- Adding a change to the log is what makes it, so nothing can change without a record.
CREATE FUNCTION apply_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.subject IS NULL THEN
        UPDATE studies s SET (
            status, status_since, protocol_version, lost_from, lost_until, closed_before
        ) = (
            SELECT status, status_since, protocol_version, lost_from, lost_until, closed_before
            FROM jsonb_populate_record(s, NEW.after)
        ) WHERE id = NEW.study_id;
        RETURN NULL;
    END IF;
    UPDATE participants p SET (
        start_date, timezone, consent_start_date, consent_end_date, notification_times, status,
        status_since, paused_until, excluded, erased, attributes_version, accept_late_data,
        closed_through, opted_out
    ) = (
        SELECT start_date, timezone, consent_start_date, consent_end_date, notification_times,
               status, status_since, paused_until, excluded, erased, attributes_version,
               accept_late_data, closed_through, opted_out
        FROM jsonb_populate_record(p, NEW.after)
    ) WHERE study_id = NEW.study_id AND id = NEW.subject;
    RETURN NULL;
END $$;
