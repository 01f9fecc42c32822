"""Twilio's error codes, in our own words: its messages quote phone numbers."""

import re

OPTED_OUT = 21610
_MEANINGS = {
    20003: "the account's SID or token is wrong, or the account is suspended",
    20429: "too many requests at once",
    21211: "the person's number is not valid",
    21408: "the account may not send to that country",
    21606: "the account cannot send SMS from the study's number",
    21608: "a trial account sends only to numbers that it has verified",
    21609: "it does not accept REBANDIT_PUBLIC_URL",
    OPTED_OUT: "the person has replied STOP",
    21614: "the person's number is not a mobile one",
    21617: "the text is longer than 1,600 characters",
    30003: "the phone cannot be reached",
    30005: "the person's number is unknown to the carrier",
    30006: "the person's number is a landline, or its carrier cannot be reached",
    30007: "it was filtered as unwanted",
    30034: "the study's number is not registered for sending in the US",
    30036: "it expired in Twilio's queue",
}


def explain(code: object) -> str:
    """Return a clause that names an error code and what it means, or "" if this is no code."""
    if not re.fullmatch("[0-9]{1,6}", str(code)):
        return ""
    meaning = _MEANINGS.get(int(str(code)))
    return f", with error {code}" + (f": {meaning}" if meaning else "")
