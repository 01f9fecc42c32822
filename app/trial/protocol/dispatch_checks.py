"""Check that the service can keep a protocol's times, and ask its questions."""

from app.trial.keywords import keyword_of
from app.trial.protocol.dispatch_tables import KEYWORD_EFFECTS, Question
from app.trial.protocol.dispatch_timing import (
    disorder_in_words,
    out_of_order,
    overlap_in_words,
    overlaps,
    timed_slots,
)
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.text_checks import check_texts
from app.trial.schedule.windows import DAY_MINUTES
from app.trial.states.state_rules import Category
from app.trial.wording import plain


def check_dispatch(protocol: Protocol) -> None:
    """Raise ValueError if `dispatch`, `texts` or `question` cannot work as they are given."""
    _check_places(protocol)
    if not protocol.dispatched:
        return
    _check_time_names(protocol)
    if protocol.design != "custom":
        raise ValueError('dispatch: it needs design = "custom"')
    if protocol.ahead_days:
        raise ValueError("ahead_days: with `dispatch`, no point is decided ahead")
    for component in protocol.dispatched:
        _check_component(protocol, component)
    _check_timing(protocol)
    check_texts(protocol)


def _check_places(protocol: Protocol) -> None:
    """Raise ValueError for one of these keys in a study or a component that cannot use it."""
    if protocol.dispatch and not protocol.dispatched:
        raise ValueError("dispatch: it needs `times_of_day`; only a phone knows of an event")
    for name in ("texts", "question"):
        if getattr(protocol, name) and not protocol.dispatched:
            raise ValueError(f"{name}: it needs `dispatch`, since the service sends it")
    if protocol.keywords and not protocol.dispatched:
        raise ValueError("keywords: it needs `dispatch`, since the service then takes the replies")
    for name, component in protocol.components.items():
        if name in protocol.dispatched:
            continue
        if "dispatch" in component.overrides:
            raise ValueError(
                f"components.{name}.dispatch: it needs `times_of_day`; only a phone knows of an "
                "event"
            )
        if "question" in component.overrides:
            raise ValueError(
                f"components.{name}.question: it needs `dispatch`, since the service sends it"
            )


def _check_time_names(protocol: Protocol) -> None:
    """Raise ValueError for a time whose name is no time of day of its study or component."""
    for component in (None, *protocol.components):
        table = protocol.components[component] if component else protocol
        given = getattr(table, "dispatch", None)
        times = given.times if given else {}
        if unknown := [name for name in times if name not in table.times_of_day]:
            path = f"components.{component}." if component else ""
            raise ValueError(
                f"{path}dispatch.times: {unknown[0]} is not among the times_of_day, which are "
                f"{plain(table.times_of_day)}"
            )


def path_of(protocol: Protocol, component: str | None, name: str) -> str:
    """Return where the value of a key that a component uses was written."""
    is_its_own = component and name in protocol.components[component].overrides
    return f"components.{component}.{name}" if is_its_own else name


def _check_component(protocol: Protocol, component: str | None) -> None:
    """Raise ValueError unless each point has a time, can be on time, and can be answered."""
    keys = protocol.keys_for(None, component)
    for time_of_day in protocol.schedule.only(component).times_of_day:
        if keys.dispatch and time_of_day not in keys.dispatch.times:
            raise ValueError(
                f"{path_of(protocol, component, 'dispatch')}.times: give a time for {time_of_day}, "
                'such as "09:00" or "18:00-20:00"'
            )
    for pathway in protocol.pathways:
        if (protocol.keys_for(pathway, component).expires_after_minutes or 0) < 1:
            raise ValueError(
                "expires_after_minutes: with `dispatch` it must be at least 1, or the service "
                "would reach every point too late"
            )
    if keys.question:
        _check_question(protocol, component, keys.question)


def _check_question(protocol: Protocol, component: str | None, question: Question) -> None:
    """Raise ValueError for an answer that cannot count, or a wording that nobody could get."""
    path = path_of(protocol, component, "question")
    for answer in question.answers:
        if keyword := keyword_of(answer, protocol.keywords):
            raise ValueError(
                f"keywords.{keyword}: it has “{answer}”, which is among {path}.answers, and "
                f"{KEYWORD_EFFECTS[keyword]}. A reply can have only one meaning"
            )
    limits = protocol.keys_for(None, component).reward
    rewards = {f"answers.{reply}": value for reply, value in question.answers.items()}
    for name, value in (rewards | {"unanswered": question.unanswered}).items():
        if value is not None and not limits.min <= value <= limits.max:
            where = f" in {component}" if component else ""
            raise ValueError(
                f"{path}.{name}: {plain(value)} lies outside the reward's range{where}, {limits}"
            )
    for attribute, wordings in question.text_by.items():
        rule = protocol.attributes.get(attribute)
        if not isinstance(rule, Category):
            raise ValueError(
                f"{path}.text_by: {attribute} must be a category, with `values` and "
                'from = "attribute"'
            )
        if unknown := [value for value in wordings if value not in rule.values]:
            raise ValueError(f"{path}.text_by.{attribute}: {unknown[0]} is not {rule}")


def _check_timing(protocol: Protocol) -> None:
    """Raise ValueError if a window leaves its day, points are out of order or questions overlap."""
    slots = timed_slots(protocol, {})
    for timed in slots:
        if any(window.stop > DAY_MINUTES for window in timed.windows):
            raise ValueError(
                f"{path_of(protocol, timed.slot.component, 'dispatch')}.times."
                f"{timed.slot.time_of_day}: {timed.written} runs into the next day, which starts "
                f"at {protocol.day_starts_at}; end it by then, or change `day_starts_at`"
            )
    for first, second in out_of_order(slots):
        raise ValueError(
            f"{path_of(protocol, first.slot.component, 'dispatch')}.times: "
            + disorder_in_words(first, second, protocol.day_starts_at)
        )
    for overlap in overlaps(protocol, slots):
        raise ValueError(
            f"{path_of(protocol, overlap.first.slot.component, 'question')}: "
            f"{overlap_in_words(overlap, names_components=True)}. Shorten `open_minutes`, move the "
            "times apart, or ask in one component only"
        )
