"""All the warnings about a design or an amendment. The console, API and commands give the same."""

from collections.abc import Iterable, Mapping
from typing import Any

from app.trial.assignment.outlook import first_day_warnings
from app.trial.protocol.amendments import changes_between
from app.trial.protocol.declaring import keys_of
from app.trial.protocol.keys import Keys
from app.trial.protocol.notes import protocol_notes
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.written_notes import (
    added_time_notes,
    frozen_stratum_notes,
    other_scale_notes,
    unreached_learner_notes,
    unused_key_notes,
)


def design_notes(protocol: Protocol, written: Mapping[str, Any]) -> list[str]:
    """Return what is probably a mistake in a new protocol, which the keys in `written` gave."""
    return [
        *protocol_notes(protocol),
        *added_time_notes(protocol, written),
        *unused_key_notes(protocol, written),
        *other_scale_notes(protocol, written),
        *frozen_stratum_notes(protocol, written),
        *first_day_warnings(protocol),
    ]


def amendment_notes(old: Protocol, new: Protocol) -> list[str]:
    """Return what is probably a mistake in an amendment, and was none before it."""
    earlier = protocol_notes(old)
    notes = [note for note in protocol_notes(new) if note not in earlier]
    changed = changes_between(old.model_dump(mode="json"), new.model_dump(mode="json"))
    notes += unused_key_notes(new, changed)
    notes += unreached_learner_notes(new, changed)
    if old.ahead_days and _changes_messages(old, new, changed):
        notes.append(
            f"Phones may hold decisions for up to {old.ahead_days} days ahead. Those keep the "
            "action, kind and levels that were drawn, even a level that is now retired. To keep "
            "them from being shown, stop all messages until those days have passed."
        )
    for stage in (None, *new.stages):
        if new.open_shares(stage) != old.open_shares(stage):
            where = f" in the stage {stage}" if stage else ""
            notes.append(
                f"A new allocation period begins{where}, with new blocks. Nobody's arm changes, "
                "so those in a closed arm go on under its rules. Arms are compared only among "
                "people of the same period."
            )
    for arm in [arm for arm in new.arms if arm not in old.arms]:
        if lacking := [name for name in new.components if not new.exists_in(arm, name)]:
            notes.append(
                f"The new arm {arm} will never have {', '.join(lacking)}, unless this same "
                "amendment adds it to `only_in` there."
            )
    if new.days < old.days:
        notes.append(f"Anyone past day {new.days} finishes at once, and gets no more decisions.")
    return notes


def _changes_messages(old: Protocol, new: Protocol, changed: Iterable[str]) -> bool:
    """Whether an amendment changes how those who are already enrolled get their messages."""
    if any(keys_of(Keys)[name].topic == "messages" for name in changed if name in keys_of(Keys)):
        return True
    return new.components != old.components or any(
        arm.overrides != new.arms_of(stage)[name].overrides
        for stage in (None, *old.stages)
        for name, arm in old.arms_of(stage).items()
    )
