CREATE VIEW audit.outbox AS
SELECT study_id, participant_id, index, type, id, send_at, expires_at, status, attempts,
       may_have_gone, channel, detail, sent_at, closed_at
FROM outbox;
COMMENT ON VIEW audit.outbox IS
    'Each message and question that the service was to send. status: waiting, sending, sent, '
    'delivered, unknown (it may have gone), failed, stopped or expired.';
