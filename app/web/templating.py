"""Templates, with the ways of writing values that every page shares."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context
from jinja2.runtime import Context

from app.service.participants.corrections import Corrected
from app.store.audit.staff_actions import Entry
from app.trial.records.incident_kinds import KINDS
from app.trial.records.restores import restore_in_words
from app.trial.wording import brief, plain, rounded, share, words

_ACTION_PHRASES = {
    "replace_token": "gave a new token",
    "replace_tokens": "gave new tokens",
    "enrol": "enrolled",
    "amend": "amended",
    "amend_contact": "changed the contact details",
    "handle_reply": "handled a reply in the inbox",
    "opt_out": "opted out",
    "opt_in": "opted in again",
    "pause": "paused",
    "resume": "resumed",
    "withdraw": "withdrew",
    "reinstate": "reinstated",
    "exclude": "excluded",
    "include": "included again",
    "erase": "erased",
    "ask_for_stage": "asked for a stage's draw",
    "set_channel": "set the channel",
    "test_channel": "tested the channel",
    "remove_channel": "removed the channel",
    "pause_study": "stopped all messages",
    "resume_study": "resumed messages",
    "close_study": "closed the study",
    "reopen_study": "reopened the study",
    "amend_protocol": "amended the protocol",
    "restored": "restored the study from a backup",
    "write_manuscript": "made the manuscript's diagram, table and methods",
    "create_study": "created the study",
    "correct_reward": "corrected a reward",
    "correct_outcome": "corrected an outcome",
    "import_roster": "imported a roster",
    "import_outcomes": "imported outcomes",
    "advance_clock": "moved the clock",
    "view_results": "looked at the results",
    "stop_evaluation": "stopped an evaluation",
    "open_report": "made the board's open report",
    "fingerprint": "took a fingerprint",
    "verify": "verified the study",
    "export": "exported the data",
    "archive": "made an archive",
    "simulate": "began to simulate",
    "end_simulation": "ended the simulation",
    "sign_in": "signed in",
    "create_key": "made a key",
    "revoke_key": "revoked a key",
}
# The rows of the participants' flow, in the order that they are shown.
_STAGES = (
    "allocated", "not started", "active", "paused", "opted out", "finished", "withdrawn",
    "excluded", "erased", "with a reward",
)  # fmt: skip
# Settings that only go along with a change, and are not shown as part of it.
_BOOKKEEPING = (
    "status_since",
    "attributes_version",
    "closed_through",
    "closed_before",
    "opted_out",
)


def templates_of(package: str) -> Environment:
    """Return a Jinja environment for the package's templates, with the shared filters."""
    templates = Environment(
        loader=PackageLoader(package), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    templates.globals |= {"kinds": KINDS, "stages": _STAGES}
    templates.filters |= {
        "when": _format_time,
        "day": lambda day: f"{day:%a} {day.day} {day:%b %Y}",
        "date_in": lambda moment, zone: moment.astimezone(ZoneInfo(zone)).date(),
        "share": share,
        "plain": plain,
        "brief": brief,
        "rounded": rounded,
        "words": words,
        "sentence": sentence,
        "deed": lambda action: _ACTION_PHRASES.get(action) or words(action),
        "changed": _change_phrases,
        "commas": "{:,}".format,
        "signed": lambda value, digits=2: f"{value:+z.{digits}f}".replace("-", "−"),
        "digits": _decimals_for,
        "scale_digits": lambda limits: _decimals_for((limits.max - limits.min) / 100),
        "p": lambda value: "p < 0.001" if value < 0.001 else f"p = {rounded(value, 2)}",
    }
    return templates


def sentence(detail: str) -> str:
    """Reword a refusal for a person: "start_date: must lie…" becomes "Start date must lie…"."""

    def field_in_words(match: re.Match[str]) -> str:
        """Reword one "field: must" or "field: required" as the start of a clause."""
        separator, field, verb = match.groups()
        name = words(field.removeprefix("attributes.")).replace("timezone", "time zone")
        return separator + name + {"must": " must", "required": " is required"}.get(verb, ": ")

    text = re.sub(r"(^|; )((?:attributes\.)?[a-z_]+): (must|required|)", field_in_words, detail)
    text = re.sub(r"(?<=before )consent_start_date", lambda date_field: words(date_field[0]), text)
    text = text.replace("Input should be", "it must be")
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


@pass_context
def _format_time(context: Context, moment: datetime | None, zone: str | None = None) -> str:
    """Write a time in this zone, or else in that of the page's study, or else in UTC."""
    if moment is None:
        return "–"
    study = context.get("study")
    local = moment.astimezone(ZoneInfo(zone or (study.protocol.timezone if study else "UTC")))
    return f"{local.day} {local:%b %Y, %H:%M}"


def _decimals_for(error: float) -> int:
    """Return how many decimals to show of an estimate that has this standard error."""
    return min(max(1 - math.floor(math.log10(error)), 0), 8) if error > 0 else 2


def _change_phrases(entry: Entry, corrected: Corrected | None = None) -> list[str]:
    """Return what an entry of the staff log changed, as phrases.

    `corrected` has the old and new values of any attributes, reward or outcome that it replaced.
    """
    before = entry.before or {}
    after = entry.after or {}
    details = entry.details or {}
    if entry.action == "restored":
        return [restore_in_words(details)]
    if entry.action == "replace_tokens" and details:
        return [f"{len(details['participants']):,} in all"]
    if entry.action == "amend_contact":
        return list(details.get("fields", ()))
    if "stage" in details:
        return [details["stage"]]
    if "arms_given" in details:
        return [f"arms that were given, and not drawn: {details['arms_given']:,}"]
    pairs = {name: (before[name], after[name]) for name in after if name not in _BOOKKEEPING}
    if entry.action == "amend_protocol":
        pairs = {key: (change["before"], change["after"]) for key, change in details.items()}
    if corrected and corrected.new_values:
        pairs |= {
            name: (corrected.old_values[name], new) for name, new in corrected.new_values.items()
        }
        return differences(pairs)
    phrases = differences(pairs)
    if "attributes_version" in after:
        phrases.append("attributes")
    if details.get("arm_drawn") is False:
        phrases.append("their arm could be seen before this, so it counts as not drawn")
    return phrases


def differences(pairs: Mapping[str, tuple[Any, Any]]) -> list[str]:
    """Return "name: from old to new" for each name whose (old, new) values differ.

    Within a nested table, only what differs is named.
    """
    phrases = []
    for name, (old, new) in pairs.items():
        if isinstance(old, dict) and isinstance(new, dict):
            inner = {f"{name} {key}": (old.get(key), new.get(key)) for key in old | new}
            phrases += differences(inner)
        elif old is None and isinstance(new, dict):  # a new row, without the keys that it lacks
            given = {key: value for key, value in new.items() if value is not None}
            phrases.append(f"{words(name)}: from none to {plain(given)}")
        elif old != new:
            shown = ["none" if value is None else plain(value) for value in (old, new)]
            phrases.append(f"{words(name)}: from {shown[0]} to {shown[1]}")
    return phrases
