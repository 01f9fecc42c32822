"""The refusals of a phone's requests that staff should hear of, and their likely causes."""

from datetime import timedelta

# So many refusals within this time raise an incident. Successes in between do not reset the count,
# since a wrong time zone loses only every other point.
REFUSALS_FOR_AN_INCIDENT = 3
REFUSAL_WINDOW = timedelta(hours=72)

_BAD_INPUT = "the app sends values that the protocol does not allow"

# What a request must hold depends on the participant's arm and on their earlier messages, so these
# refusals can unblind.
ABOUT_CONTENT = ("invalid_input", "invalid_json")

# By the refusal's code.
LIKELY_CAUSES = {
    "too_early": "they are in another time zone than the one on record, or the start date is wrong",
    "too_late": "the start date or the time zone is wrong, or the app asks for past points",
    "past_last_day": "the start date is wrong, or the app goes on after the last day",
    "outside_consent": "the consent dates are wrong, or the app goes on outside them",
    "out_of_order": "the app was reinstalled or runs on two phones, and has lost count of its days",
    "too_many_points": "the app triggers more points in a day than the protocol allows",
    **dict.fromkeys(ABOUT_CONTENT, _BAD_INPUT),
}
