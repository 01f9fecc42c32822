"""All the warnings about a design or an amendment. The console, API and commands give the same."""

from collections.abc import Mapping
from typing import Any

from app.trial.assignment.outlook import first_day_warnings
from app.trial.protocol.amendments import differences
from app.trial.protocol.declaring import keys_of
from app.trial.protocol.notes import protocol_notes
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.written_notes import added_time_notes, unused_key_notes


def design_notes(protocol: Protocol, written: Mapping[str, Any]) -> list[str]:
    """Return what is probably a mistake in a new protocol, which the keys in `written` gave."""
    return [
        *protocol_notes(protocol),
        *added_time_notes(protocol, written),
        *unused_key_notes(protocol, written),
        *first_day_warnings(protocol),
    ]


def amendment_notes(old: Protocol, new: Protocol) -> list[str]:
    """Return what is probably a mistake in an amendment, and was none before it."""
    earlier = protocol_notes(old)
    notes = [note for note in protocol_notes(new) if note not in earlier]
    changed = differences(old, new)
    notes += unused_key_notes(new, changed)
    if old.ahead_days and any(keys_of(Protocol)[name].topic == "messages" for name in changed):
        notes.append(
            f"Phones may hold decisions for up to {old.ahead_days} days ahead. Those keep the "
            "action, kind and levels that were drawn, even a level that is now retired. To keep "
            "them from being shown, stop all messages until those days have passed."
        )
    if new.days < old.days:
        notes.append(f"Anyone past day {new.days} finishes at once, and gets no more decisions.")
    return notes
