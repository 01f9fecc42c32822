"""The columns that a study's export has: their headings, their order and what they mean."""

from collections.abc import Iterable
from typing import NamedTuple

from app.service.audit.export_allocations import ColumnKey, allocation_columns
from app.service.runtime import Runtime, Study
from app.store.audit import snapshots
from app.tabular.writer import csv_line
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category
from app.trial.wording import plain

FIRST_COLUMNS = {
    "participant_id": "As enrolled. A ' comes first where a spreadsheet would run it as a formula.",
    "participant_number": "1, 2, … in the order of the ids in this file; safe to read as a number.",
    "index": "The decision point t, from 1. Future points are left out, unless decided ahead.",
    "day": "1 on the participant's start date.",
    "time_of_day": "The point's name within its day.",
    "date": "The participant's local date.",
    "status": "decided, reported (but not decided), pending, missed, withdrawn, outside_consent, "
    "closed (the study was), not_scheduled (not on that day or in that arm, or past the last day "
    "then in force) or lost (with the database, so a message may or may not have been sent). Of "
    "points decided ahead: unconfirmed (the phone has not reported on it) or cancelled.",
    "decided_at": "In UTC, on the study's clock.",
    "available": "1 if the point was available; 0 if it was not, or has no decision. It was "
    "randomised only if its probability is also strictly between 0 and 1.",
    "probability": "Of action 1; 0 where available is 0.",
    "action": "1 if a message was assigned; 0 where available is 0.",
    "reward": "The outcome of this point, as last corrected. Empty if none, or retracted.",
    "engineered_reward": "The reward less the action's assumed cost, as the policy learned it.",
    "dosage": "A weighted average of the six actions before this point.",
    "policy": "rebandit, blr, fixed or budget, by the point's protocol version, or the latest.",
    "policy_version": "The version that gave the probability.",
    "advantage_mean": "The policy's estimate of a message's net benefit.",
    "advantage_variance": "That estimate's posterior variance.",
    "fallback": "1 if the policy failed, and the fallback probability was used.",
    "delivery": "The furthest that the message got: opened, shown or failed. Empty if not known.",
}
# These follow the states, so that no released column moves or loses its name.
LATER_COLUMNS = {
    "protocol_version": "The version under which the point was decided.",
    "unavailable_reason": "Why it was not available: requested, paused, study_paused, ended, lost, "
    "opted_out, not_scheduled, stale, cancelled, or a limit.",
    "excluded": "1 for someone who is excluded. They are in the file only if that was asked for.",
    "warm_up": "1 if the warm-up's probability was used.",
    "message": "The kind of message, where the protocol has kinds and one was assigned.",
    "message_probability": "Of that kind, given that a message was assigned.",
    "reward_sent": "The reward as it was sent, before any clipping.",
    "reward_revision": "How many times the reward has been corrected.",
}
# These come last, and only where a model has `wear`.
WEAR_COLUMNS = {
    "slow_dosage": "A weighted average of the actions in the `wear.window` points before this one.",
    "delayed_effect": "The part of advantage_mean that is a message's effect on later points.",
    "wear_effect": "The part of delayed_effect that comes from later messages working less well.",
}
# Most of these are there only where the protocol needs them.
_DESIGN_COLUMNS = {
    "arm": "The participant's arm.",
    "stratum": "The attributes, as given at enrolment, within which arms were balanced.",
    "component": "The intervention that the point belongs to.",
    "step": "Counts the component's scheduled points, or its events by their time, from 1.",
    "at": "When the phone asked, on its clock, if it said; or the planned time, if unconfirmed.",
    "decided_ahead": "1 if it was decided ahead, from the states that were known then.",
    "budget_spent": "The sum of the day's earlier probabilities; with `split_at`, the block's.",
    "points_left": "How many more points the budget counted on that day, or in that block.",
}
# Each factor has these three columns. The keys are what follows `factor_NAME`.
FACTOR_COLUMNS = {
    "": "The factor's level, where a message was assigned.",
    "_probability": "Of that level, given that a message was assigned.",
    "_position": "That level's place in the protocol, from 1.",
}
# These three are only there if some version of the protocol decides ahead.
_AHEAD_COLUMNS = {
    "cancelled_by": "For a cancelled point, the stop or the limit that cancelled it, `moved` or "
    "`new_stage`.",
    "withheld": "1 if the point counts with its drawn action, though the phone was told to show "
    "nothing: it asked when a stop, a limit, a new stage or only_after forbade the message.",
    "to_come": "1 if it was decided ahead, and its time had not come at this export. Leave it out.",
}
# These come last of all, and only where the service keeps the time.
_DISPATCH_COLUMNS = {
    "text_id": "The protocol's text that was drawn, where the service assigned a message.",
    "question": "What became of the point's question: answered, unanswered (the reward is the "
    "protocol's `unanswered`), sent, or else its status in the outbox. Empty if it had none.",
}
# What is added to these meanings there.
_IF_DISPATCHED = {
    FIRST_COLUMNS["delivery"]: " Of one that the service sends, also delivered, sent, unknown (it "
    "may have gone) or stopped (a stop came first).",
    LATER_COLUMNS["unavailable_reason"]: " Or unknown_state: a needed value had not been sent.",
    _DESIGN_COLUMNS["at"]: " Of a point that the service made, its moment in local time.",
}


class ExportColumn(NamedTuple):
    """One column of the export, as its dictionary lists it."""

    heading: str
    meaning: str


def lists_everyone(protocol: Protocol) -> bool:
    """Whether someone without an event needs a row, for a comparison by intention to treat."""
    has_only_events = not protocol.schedule.due.components
    return has_only_events and bool(protocol.arms or protocol.stages)


def outcome_heading(study: Study, outcome: str) -> str:
    """Return the heading of a further outcome's column, whose usual name a state may have taken."""
    columns = export_columns(study.protocol, is_amended=False, decides_ahead=False)
    return columns["outcome", outcome].heading


def data_dictionary(runtime: Runtime, study: Study) -> str:
    """Return a CSV that says what each of the export's columns means."""
    meanings = column_meanings(runtime, study)
    return "".join(map(csv_line, [("column", "meaning"), *meanings.items()]))


def column_meanings(runtime: Runtime, study: Study) -> dict[str, str]:
    """Return what each of the export's columns means, in their order."""
    return meanings_by_heading(study, runtime.read(snapshots.ever_decides_ahead, study.id))


def meanings_by_heading(study: Study, decides_ahead: bool) -> dict[str, str]:
    """Return the meaning of each of the export's columns, by name and in their order."""
    columns = export_columns(study.protocol, study.protocol_version > 1, decides_ahead)
    return dict(columns.values())


def export_columns(
    protocol: Protocol, is_amended: bool, decides_ahead: bool
) -> dict[ColumnKey, ExportColumn]:
    """Return the export's columns under the latest protocol, by what they hold and in their order.

    A column whose name is already taken gets a prefix.
    """
    columns: dict[ColumnKey, ExportColumn] = {}
    headings: set[str] = set()

    def add(key: ColumnKey, name: str, meaning: str, prefix: str = "rebandit_") -> None:
        """Add a column, with the prefix repeated until its name is free."""
        while name in headings:
            name = prefix + name
        headings.add(name)
        if protocol.dispatched:
            meaning += _IF_DISPATCHED.get(meaning, "")
        columns[key] = ExportColumn(name, meaning)

    for name, meaning in FIRST_COLUMNS.items():
        if name == "policy_version" and protocol.has_several_models:
            meaning += f" Each of {plain(protocol.learning_components)} counts its own versions."
        if name == "status" and lists_everyone(protocol):
            meaning += " Someone who has had no event has one not_scheduled row, with their arm."
        add(name, name, meaning)
    design = design_columns(protocol)
    version_remark = " in the latest protocol version" if is_amended else ""
    for name, rule in protocol.state.items():
        allowed = protocol.keys_for().range_of(name)
        limits = f"from {plain(allowed.min)} to {plain(allowed.max)}{version_remark}"
        limits = f"which is {rule}" if isinstance(rule, Category) else limits
        meaning = f"The state at the decision, {limits}: {rule.meaning()}."
        add(("state", name), f"state_{name}" if name in design else name, meaning, "state_")
    for name, meaning in LATER_COLUMNS.items():
        add(name, name, meaning)
    for name in sent_states(protocol):
        meaning = f"{name} as it was sent, before clipping or a default."
        add(("sent", name), f"{name}_sent", meaning)
    for name, meaning in WEAR_COLUMNS.items() if protocol.wear_by_component else ():
        add(name, name, meaning)
    for name in sent_states(protocol):
        meaning = f"At the last point: {name} in the closing report."
        add(("closing", name), f"{name}_closing", meaning)
    for name, allowed in protocol.all_outcomes.items():
        meaning = (
            f"A further outcome of this point, from {allowed}{version_remark}, as last corrected."
        )
        add(("outcome", name), f"outcome_{name}", meaning)
    for name in design:
        add(name, name, _DESIGN_COLUMNS[name])
    for name in protocol.factor_names:
        for ending, meaning in FACTOR_COLUMNS.items():
            add((f"factor{ending}", name), f"factor_{name}{ending}", meaning)
    for name, meaning in _AHEAD_COLUMNS.items() if decides_ahead else ():
        add(name, name, meaning)
    for key, name, meaning in allocation_columns(protocol):
        add(key, name, meaning)
    for name, meaning in _DISPATCH_COLUMNS.items() if protocol.dispatched else ():
        add(name, name, meaning)
    return columns


def design_columns(protocol: Protocol) -> list[str]:
    """Return the names of the columns on the design that this protocol's export has."""
    has_budget = protocol.budget or any(
        "budget" in overlay.overrides for overlay in protocol.overlays
    )
    is_needed = {
        "arm": protocol.arms,
        "stratum": protocol.stratify_by,
        "component": protocol.components,
        "step": not protocol.schedule.is_plain,
        "at": True,
        "decided_ahead": True,
        "budget_spent": has_budget,
        "points_left": has_budget,
    }
    return [name for name in _DESIGN_COLUMNS if is_needed[name]]


def sent_states(protocol: Protocol) -> Iterable[str]:
    """Return the names of the states that the app sends as they are; a custom design has those."""
    return protocol.reported_states if protocol.design == "custom" else ()
