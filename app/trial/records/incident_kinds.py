"""The kinds of incident, and how grave each is.

Red: participants or the data's usability are at risk. Yellow: learning is. Green: for the record.
"""

from typing import Literal, NamedTuple

Severity = Literal["red", "yellow", "green"]


class IncidentKind(NamedTuple):
    """How grave a kind of incident is, what it is called, and what staff should do about it."""

    severity: Severity
    title: str  # alerts carry it, so it says nothing of any participant
    advice: str


UNDONE_BY_A_RESTORE = (
    "withdrawals",
    "pauses, of participants and of studies",
    "opt-outs, such as replies of STOP",
    "erasures and exclusions",
    "revoked keys, which work again",
    "new tokens and keys, which no longer work",
    "enrolments, giving each the arm that they had, if the study has arms",
    "amendments, of participants (such as time zones) and of protocols",
    "corrected rewards",
)

KINDS = {
    "no_decisions": IncidentKind(
        "red",
        "No decisions are arriving",
        "Check that the app and its server can reach the service, and that their keys work. "
        "If the service keeps the time, read its log.",
    ),
    "message_rate": IncidentKind(
        "red",
        "Far more or fewer messages than the probabilities give",
        "Run `rebandit verify`. If it passes, this was chance.",
    ),
    "probability_out_of_bounds": IncidentKind(
        "red",
        "A probability lies outside the protocol's bounds",
        "Run `rebandit verify`, and find out who changed the database or the software.",
    ),
    "unassigned_message": IncidentKind(
        "red",
        "The app showed a message that was not assigned",
        "Tell the app's developers: it must show a message only when the action is 1.",
    ),
    "cancelled_message_shown": IncidentKind(
        "red",
        "A phone showed a message that had been cancelled",
        "It was decided ahead, and the phone had not heard of the stop or the change. Consider "
        "whether to report it as a deviation. Fewer days ahead make this rarer.",
    ),
    "failed_deliveries": IncidentKind(
        "red",
        "Many messages are not reaching participants",
        "Check the app's notifications, or the channel. The analysis counts the messages as sent.",
    ),
    "callback_refused": IncidentKind(
        "red",
        "Twilio's callbacks are refused, so replies are lost",
        "Check REBANDIT_TWILIO_AUTH_TOKEN and REBANDIT_PUBLIC_URL on every instance, and that "
        "Twilio has the address on the Channel page. Then read the missed replies at Twilio.",
    ),
    "channel_failing": IncidentKind(
        "red",
        "Texts are not being sent",
        "The detail names the cause. Set or mend the study's channel, and send a test. Texts are "
        "tried again until they expire, and the analysis counts messages as sent.",
    ),
    "no_phone_number": IncidentKind(
        "red",
        "A participant has no phone number",
        "No SMS can reach them, and their points are randomised all the same. Add their number, or "
        "pause them.",
    ),
    "unmatched_reply": IncidentKind(
        "red",
        "A reply is waiting in the inbox",
        "Read it now: it answers no question, and may be a call for help.",
    ),
    "dispatch_failed": IncidentKind(
        "red",
        "The service cannot make a participant's points, or send their texts",
        "The others go on. Read the service's log, and run `rebandit verify`.",
    ),
    "verification_failed": IncidentKind(
        "red",
        "A verification found records that do not match",
        "Run `rebandit verify` to list them. Unless a fingerprint was mistyped, find out who "
        "changed the database or the software.",
    ),
    "backup_failed": IncidentKind(
        "red",
        "The nightly backup failed",
        "The detail names the cause, such as a full folder. It is tried again by itself.",
    ),
    "restored": IncidentKind(
        "red",
        "The study was restored from a backup",
        "Whatever happened after the backup is undone, so redo these: "
        + "; ".join(UNDONE_BY_A_RESTORE)
        + ". Then run `rebandit verify`, and resume the study if it is paused.",
    ),
    "disk_full": IncidentKind(
        "red",
        "The database's disk is full, so decisions fail",
        "Free some space. The service then recovers by itself, and phones send what they kept.",
    ),
    "database_failed": IncidentKind(
        "red",
        "The database takes no writes, so decisions fail",
        "Read PostgreSQL's log. Once it is back, the service recovers by itself.",
    ),
    "disk_low": IncidentKind(
        "red", "A disk is nearly full", "Free some space before decisions or backups fail."
    ),
    "fallback": IncidentKind(
        "yellow",
        "Decisions used the fallback probability",
        "They are valid, but not personalised. Run `rebandit verify` and read the service's log.",
    ),
    "update_failed": IncidentKind(
        "yellow",
        "An update failed",
        "The last policy stays in force, and the update is tried again. The job names the cause.",
    ),
    "update_overdue": IncidentKind(
        "yellow",
        "The nightly update is overdue",
        "The last policy stays in force. Look at the jobs, and at the server's memory and load.",
    ),
    "hyperparameters_rejected": IncidentKind(
        "yellow",
        "New hyperparameters were rejected",
        "The old ones stay, and learning goes on. If it recurs, tell the study's statistician.",
    ),
    "variances_held_back": IncidentKind(
        "yellow",
        "Participants differ far more than the protocol allows for",
        "The policy is hardly personalised. Tell the study's statistician: the protocol's "
        "random effects are too small for these rewards.",
    ),
    "conflicting_report": IncidentKind(
        "yellow",
        "A phone sent two different reports for one point",
        "The first stands. Check for a second device, or an app that rebuilds a report to retry.",
    ),
    "conflicting_reward": IncidentKind(
        "yellow",
        "Two different rewards were sent for one decision",
        "The first stands. If the second is right, send it as a correction.",
    ),
    "no_rewards": IncidentKind(
        "yellow",
        "Decisions are getting no rewards",
        "Nothing is learned from them. Check the sensor or its upload; rewards can be sent late.",
    ),
    "stuck_reward": IncidentKind(
        "yellow",
        "A participant's reward is stuck at one value",
        "Ask whether their sensor is in use. If the rewards are not real, retract them on the "
        "participant's page.",
    ),
    "extra_fields": IncidentKind(
        "yellow",
        "Reports have fields that the protocol does not know",
        "They are stored, and nothing uses them. Check that none is a misspelt state or outcome.",
    ),
    "repeated_refusals": IncidentKind(
        "yellow",
        "A participant's requests keep being refused",
        "Their decisions are being lost. Amend the participant, or tell the app's developers.",
    ),
    "refused_deliveries": IncidentKind(
        "yellow",
        "The app's word on its messages is being refused",
        "Nothing records whether those messages were shown. Tell the app's developers.",
    ),
    "wrong_clock": IncidentKind(
        "yellow",
        "A phone's clock seems to be wrong",
        "Its decisions are being lost. Ask the participant to set its time to automatic.",
    ),
    "reward_needs_a_message": IncidentKind(
        "red",
        "The reward seems to happen only after a message",
        "If it is something like a reply, which nobody can give without a message, then every "
        "message looks good: the policy sends as many as it may, and the estimated effect is not "
        "real. Tell the statistician. A reward must be measured alike with and without a message.",
    ),
    "event_bursts": IncidentKind(
        "yellow",
        "A trigger seems to fire several times for one event",
        "Each firing is randomised, which raises the chance of a message. Tell the app's "
        "developers, and amend the protocol's `min_minutes_between_events`.",
    ),
    "default_stratum": IncidentKind(
        "yellow",
        "Someone was enrolled without their stratum",
        "Their arm was drawn within the default's stratum, and stays. Amend their attribute, and "
        "have whatever enrols people send it.",
    ),
    "stale_requests": IncidentKind(
        "yellow",
        "All of a participant's requests arrive too late",
        "None is randomised. The phone's clock may be slow, or the app sends its requests late.",
    ),
    "late_points": IncidentKind(
        "yellow",
        "The service reached points too late",
        "It was down or overloaded. Those points are stale, so they were not randomised, and "
        "nobody got an old message. Replies may have been missed too.",
    ),
    "unknown_state": IncidentKind(
        "yellow",
        "Points lack a state that the model needs",
        "Without a default in the protocol, they are not randomised. Send the value to each "
        "participant's /state.",
    ),
    "silent_participant": IncidentKind(
        "yellow",
        "A participant has stopped reporting",
        "Contact them, as your study's procedures allow.",
    ),
    "caught_up": IncidentKind(
        "green",
        "One update caught up on missed nights",
        "The service was down, or the clock jumped. Nothing is lost.",
    ),
    "test_alert": IncidentKind(
        "yellow", "A test of the alerts", "If it reached you, resolve this incident."
    ),
}

# These do not end by themselves, so resolving one ends it, and a repeat is a new incident.
SINGLE_EVENTS = (
    "conflicting_report", "conflicting_reward", "unassigned_message", "restored", "disk_full",
    "database_failed", "extra_fields", "wrong_clock", "event_bursts", "cancelled_message_shown",
    "refused_deliveries", "verification_failed", "default_stratum", "callback_refused",
    "unmatched_reply", "dispatch_failed", "late_points", "unknown_state",
)  # fmt: skip
