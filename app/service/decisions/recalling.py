"""Load the further history that only some protocols need for a decision."""

from datetime import timedelta

from sqlalchemy import Connection

from app.service.participants.locked import LockedParticipant
from app.store.decisions import further_history
from app.trial.assignment.availability import DecisionRequest
from app.trial.assignment.caps import BURST_MINUTES, leader_days
from app.trial.assignment.rules import Rules
from app.trial.schedule.points import Point


def recall_further_history(
    db: Connection, participant: LockedParticipant, asking: DecisionRequest
) -> None:
    """Add to the participant's history what the rules need for this point's day and component."""
    rules = participant.rules_at(asking.point)
    point = asking.point
    if rules.reach.events:
        _recall_last_events(db, participant, rules, point)
    if rules.budget:
        _recall_pace(db, participant, rules, asking)
    if point.component in rules.schedule.triggered:
        _recall_around_event(db, participant, rules, asking)


def _recall_last_events(
    db: Connection, participant: LockedParticipant, rules: Rules, point: Point
) -> None:
    """Add each triggered component's last events, with actions and rewards, to the history."""
    history = participant.history
    last_index = point.day * rules.schedule.slots_per_day
    for component in rules.schedule.triggered:
        events = further_history.last_events(
            db, participant.key, component, last_index, rules.reach.events
        )
        indices = {event.number for event in events}
        history.events[component] = sorted(indices.union(history.events.get(component, ())))
        history.actions.update((event.number, event.action) for event in events)
        recalled = {event.number: event.reward for event in events if event.reward is not None}
        rewards = history.rewards_in(component)
        in_order = sorted((rewards | recalled).items())
        rewards.clear()
        rewards.update(in_order)


def _recall_pace(
    db: Connection, participant: LockedParticipant, rules: Rules, asking: DecisionRequest
) -> None:
    """Add what a daily budget needs: today's probabilities, and when recent days' points fell."""
    history = participant.history
    point = asking.point
    left_out = asking.history_before(history, rules, participant.settings).left_out
    today, marks_by_day = further_history.pacing_history(
        db, participant.key, rules.schedule, point, left_out
    )
    history.probabilities_by_day.setdefault((point.component, point.day), {}).update(today)
    for day, marks in marks_by_day.items():
        history.marks_by_day.setdefault((point.component, day), {}).update(marks)


def _recall_around_event(
    db: Connection, participant: LockedParticipant, rules: Rules, asking: DecisionRequest
) -> None:
    """Add the times of the events near this one, and of the points that `only_after` refers to."""
    history = participant.history
    key = participant.key
    event = asking.point
    gaps = rules.values_of("min_minutes_between_events") or [BURST_MINUTES]
    history.event_times[event.component] = further_history.event_times(
        db, key, rules.schedule, event, asking.moment, timedelta(minutes=max(gaps))
    )
    for leader in rules.values_of("only_after"):
        days = rules.schedule.on_days(event.day - leader_days(rules.protocol.schedule), event.day)
        history.moments.update(further_history.decision_times(db, key, leader, days))
        history.calendar = participant.calendar
