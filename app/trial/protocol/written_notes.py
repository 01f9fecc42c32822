"""Warnings about keys that somebody has written, and that do not do what they seem to."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from app.trial.protocol.declaring import keys_of
from app.trial.protocol.describing import (
    Place,
    is_for_learning,
    is_used,
    keys_by_place,
)
from app.trial.protocol.overlays import Overlay
from app.trial.protocol.policy_kinds import POLICY_KINDS
from app.trial.protocol.protocol import Protocol

# Staff are not always told of these, but they can matter all the same. A budget has its own note.
# The simulator reads the two variances even where nothing is learned.
_NEVER_NOTED = (
    "budget", "learning_component", "noise_variance", "policy", "preset",
    "random_effects_variance", "send", "triggered",
)  # fmt: skip


def unused_key_notes(protocol: Protocol, written: Collection[str]) -> list[str]:
    """Warn of each written key that differs from its default, and has no effect anywhere."""
    views = keys_by_place(protocol)
    notes = []
    for name, field in Protocol.model_fields.items():
        value = getattr(protocol, name)
        is_chosen = name in written and value and not field.is_required() and value != field.default
        if is_chosen and name not in _NEVER_NOTED and (cause := _why_unused(protocol, name, views)):
            notes.append(f"{name} has no effect, since {cause}.")
    if "arms" in written:
        notes += _unused_overrides("arms", protocol.arms, views)
    if "components" in written:
        notes += _unused_overrides("components", protocol.components, views)
    return notes


def _why_unused(protocol: Protocol, name: str, views: Mapping[Place, Protocol]) -> str | None:
    """Say why one of the study's keys has no effect, or return None if it has one."""
    if is_for_learning(name):
        if not protocol.keys_for().learns:
            return "nothing is learned"
        is_read = keys_of(Protocol)[name].used(protocol.keys_for())
    else:
        users = [place for place, view in views.items() if is_used(name, view)]
        if users and not any(protocol.inherits(name, *place) for place in users):
            return "every arm or component that would use it has its own"
        is_read = bool(users)
    return None if is_read else "the other settings do not use it"


def _unused_overrides(
    table: str, overlays: Mapping[str, Overlay], views: Mapping[Place, Protocol]
) -> Iterator[str]:
    """Warn of each key of an arm or a component that its other settings do not use."""
    for overlay_name, overlay in overlays.items():
        own_views = [
            view
            for place, view in views.items()
            if overlay_name == (place.arm if table == "arms" else place.component)
        ]
        skipped = set(_NEVER_NOTED)
        if any(
            POLICY_KINDS[view.policy].learns and view.send == "randomised" for view in own_views
        ):
            skipped.add("fixed_probability")  # `protocol_notes` has advice on that
        for name, value in overlay.overrides.items():
            is_read = any(keys_of(Protocol)[name].used(view) for view in own_views)
            if value and name not in skipped and not is_read:
                path = f"{table}.{overlay_name}.{name}"
                yield f"{path} has no effect, since the other settings there do not use it."


def added_time_notes(protocol: Protocol, written: Mapping[str, Any]) -> list[str]:
    """Warn of a component's time of day that the study's own list lacks, as after a renaming."""
    listed = written.get("times_of_day")
    return [
        f"The component {name} has the time “{time}”, which is not in the study's times_of_day. It "
        f"is added to them, so a day has these: {', '.join(protocol.times_of_day)}."
        for name, component in protocol.components.items()
        for time in component.times_of_day
        if listed and time not in listed
    ]


def frozen_stratum_notes(protocol: Protocol, written: Mapping[str, Any]) -> list[str]:
    """Warn of a stratum that can get no new value, only because the default baseline uses it."""
    return [
        f"{name} is in the default baseline, so no value can be added to it once the study exists. "
        "If you may need that, as for a new site, give a `baseline` without it."
        for name in protocol.stratify_by
        if "baseline" not in written and name in protocol.states_in_terms
    ]
