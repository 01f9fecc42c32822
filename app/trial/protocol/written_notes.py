"""Warnings about keys that somebody has written, and that do not do what they seem to."""

from collections.abc import Iterator, Mapping
from typing import Any

from app.trial.protocol.component_models import SCALED_KEYS, described_by_study
from app.trial.protocol.declaring import keys_of
from app.trial.protocol.describing import (
    Place,
    is_used,
    keys_by_place,
)
from app.trial.protocol.keys import is_for_learning
from app.trial.protocol.overlays import Overlay
from app.trial.protocol.policy_kinds import POLICY_KINDS
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Pathway
from app.trial.protocol.weak_priors import BLOCKS
from app.trial.wording import plain

# Staff are not always told of these, but they can matter all the same. A budget has its own note.
# The simulator reads the two variances even where nothing is learned.
_NEVER_NOTED = (
    "budget", "learning_component", "noise_variance", "policy", "preset",
    "random_effects_variance", "send", "triggered",
)  # fmt: skip


def unused_key_notes(protocol: Protocol, written: Mapping[str, Any]) -> list[str]:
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
        notes += _unused_learning_overrides(protocol, written["components"])
    return notes


def _why_unused(protocol: Protocol, name: str, views: Mapping[Place, Protocol]) -> str | None:
    """Say why one of the study's keys has no effect, or return None if it has one."""
    if is_for_learning(name):
        learners = [keys for keys in protocol.learners if keys.learns]
        if not learners:
            return "nothing is learned"
        readers = [keys.component for keys in learners if keys_of(Protocol)[name].used(keys)]
        if readers and not any(protocol.inherits(name, Pathway(), reader) for reader in readers):
            return "every component that would use it has its own"
        is_read = bool(readers)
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
            if not value or name in skipped or is_for_learning(name):
                continue
            if not any(keys_of(Protocol)[name].used(view) for view in own_views):
                path = f"{table}.{overlay_name}.{name}"
                yield f"{path} has no effect, since the other settings there do not use it."


def _unused_learning_overrides(protocol: Protocol, written: Mapping[str, Any]) -> Iterator[str]:
    """Warn of each learning key that was written in a component, and that it does not read."""
    for component, overlay in protocol.components.items():
        keys = protocol.keys_for(None, component)
        for name, value in overlay.overrides.items():
            is_chosen = value and name in written.get(component, ()) and is_for_learning(name)
            if not is_chosen or name in (*_NEVER_NOTED, *BLOCKS):
                continue
            path = f"components.{component}.{name}"
            if not keys.learns:
                yield f"{path} has no effect, since nothing is learned there."
            elif not keys_of(Protocol)[name].used(keys):
                yield f"{path} has no effect, since the other settings there do not use it."


def other_scale_notes(protocol: Protocol, written: Mapping[str, Any]) -> Iterator[str]:
    """Say which of the study's written priors a component does not inherit, for its other scale."""
    described = described_by_study(protocol).reward
    for keys in protocol.learners:
        if keys.reward == described:
            continue
        own = written.get("components", {}).get(keys.component, {})
        passed_over = [
            name for name in SCALED_KEYS if _has_numbers(written.get(name)) and not own.get(name)
        ]
        if "b" in written.get("allocation", {}) and not (own.get("allocation") or {}).get("b"):
            passed_over.append("allocation.b")
        if passed_over:
            yield (
                f"The study's values of {plain(passed_over)} are taken to be for rewards from "
                f"{described}. The component {keys.component} has rewards from {keys.reward}, so "
                "it gets defaults for that range. To choose them, give them in the component."
            )


def unreached_learner_notes(protocol: Protocol, changed: Mapping[str, Any]) -> Iterator[str]:
    """Warn where an amendment of the study's key leaves one of several learners as it was."""
    for component in protocol.learning_components if protocol.has_several_models else ():
        own = protocol.components[str(component)].overrides
        also_changed = changed.get("components", {}).get(component, {})
        paths = [
            name
            for name in changed
            if name in own and name != "allocation" and name not in also_changed
            if is_for_learning(name) or name == "warm_up"
        ]
        paths += [
            f"allocation.{name}"
            for name in changed.get("allocation", ())
            if getattr(own.get("allocation"), name, None) is not None
            if name not in (also_changed.get("allocation") or ())
        ]
        if paths:
            yield f"The component {component} has its own {plain(paths)}, which stays as it is."


def _has_numbers(written: object) -> bool:
    """Whether a written value holds a number, as a mere list of terms does not."""
    if isinstance(written, Mapping):
        return any(map(_has_numbers, written.values()))
    return isinstance(written, int | float)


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
    in_default_baseline = {
        name
        for keys in protocol.learners
        if "baseline" not in written.get("components", {}).get(keys.component, ())
        for name in keys.states_in_terms
    }
    return [
        f"{name} is in the default baseline, so no value can be added to it once the study exists. "
        "If you may need that, as for a new site, give a `baseline` without it."
        for name in protocol.stratify_by
        if "baseline" not in written and name in in_default_baseline
    ]
