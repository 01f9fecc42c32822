"""Check the rules themselves on a participant's stored messages, whatever led to them.

The replay shows that the service would decide the same again. This shows that the result is right.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from app.service.audit.verify import earlier_rules, first_release
from app.service.audit.verify.circumstances import Circumstances
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.records import Records
from app.store.decisions.plans import StoredPlan
from app.store.decisions.records import StoredDecision
from app.trial.assignment.caps import CAPS
from app.trial.participants.history import History
from app.trial.wording import plain

_CAPS_ON_MESSAGES = CAPS.keys() - {"only_after", "min_minutes_between_events"}


class _Message(NamedTuple):
    """A message that stands: one that was assigned, and has not been cancelled."""

    row: StoredDecision
    shown_at: datetime
    counts_from: datetime  # from then on, the service had to count it for other points
    plans: Sequence[StoredPlan] = ()  # oldest first, if it was decided ahead


class _Breach(NamedTuple):
    """A message that breaks a rule."""

    row: StoredDecision
    rule: str
    detail: str


def check_messages(
    records: Records, circumstances: Circumstances, heeded_position: int, findings: Findings
) -> None:
    """Report each message that falls in a stop, breaks a limit, or ignores `only_after`.

    The participant's plans have caught up with the staff log as far as `heeded_position`.
    """
    messages = list(_standing_messages(records))
    breaches = [
        *_during_stops(messages, circumstances, heeded_position),
        *_beyond_caps(messages, circumstances),
        *_without_a_leader(messages, records, circumstances),
    ]
    for row, rule, detail in breaches:
        findings.add(
            Place(row.participant_id, row.index), rule, detail, earlier_rules.release_of(row)
        )


def _standing_messages(records: Records) -> Iterator[_Message]:
    """Yield the participant's messages that were assigned, and have not been cancelled."""
    plans_of = defaultdict(list)
    for plan in sorted(records.plans, key=lambda plan: plan.number):
        plans_of[plan.index].append(plan)
    for row in records.decisions:
        plans = plans_of.get(row.index)
        if row.action and not plans:
            moment = row.at or row.decided_at
            yield _Message(row, moment, max(moment, row.decided_at))
        elif row.action and plans and plans[-1].plan.stands:
            restored = [later.changed_at for plan, later in pairwise(plans) if not plan.plan.stands]
            shown_at = plans[-1].plan.shown_at
            yield _Message(row, shown_at, max(shown_at, row.decided_at, *restored), plans)


def _during_stops(
    messages: Sequence[_Message], circumstances: Circumstances, heeded_position: int
) -> Iterator[_Breach]:
    """Yield a breach for each message that fell, or that the phone was told of, during a stop."""
    for row, _, _, plans in messages:
        if first_release.wrote(row):
            continue
        occasions = [(row.log_position, row.decided_at)]
        if plans and plans[-1].moment >= row.decided_at:
            settled = (plan.log_position for plan in plans if plan.stage != "open")
            occasions = [(next(settled, heeded_position), plans[-1].moment)]
        if plans and plans[-1].requested_available and not plans[-1].withheld:
            occasions.append((plans[-1].log_position, plans[-1].changed_at))  # the phone was told
        stops = (
            circumstances.in_force(position, time).stop_at(time) for position, time in occasions
        )
        if stop := next(filter(None, stops), None):
            yield _Breach(row, "stop", f"its message falls in a stop: {stop}")


def _beyond_caps(messages: Sequence[_Message], circumstances: Circumstances) -> Iterator[_Breach]:
    """Yield a breach for each message that exceeds a limit.

    Each message is held to its own protocol version's caps, among the messages before it.
    """
    shown = [message for message in messages if not (message.plans and message.plans[-1].withheld)]
    shown.sort(key=lambda message: (message.counts_from, bool(message.plans)))
    for version in sorted({message.row.protocol_version for message in shown}):
        study = circumstances.governance.study_under(version)
        if not study.reach.messages:
            continue
        earlier = History(study.protocol)
        for row, shown_at, _, plans in shown:
            point = study.rules.schedule.point(row.index)
            earlier.start_date = circumstances.settings.at(row.log_position).start_date
            if row.protocol_version == version:
                rules = study.rules_of(circumstances.pathway_of(row), point.component)
                for name, value, counted in rules.caps:
                    if name not in _CAPS_ON_MESSAGES:
                        continue
                    if CAPS[name].forbids(value, counted, earlier, point, shown_at):
                        yield _Breach(row, name, f"its message breaks the limit of {plain(value)}")
            has_known_time = not plans or plans[-1].at or plans[-1].told_at
            if row.protocol_version == version or (
                row.protocol_version < version and has_known_time
            ):
                earlier.sent_at[row.index] = shown_at


def _without_a_leader(
    messages: Sequence[_Message], records: Records, circumstances: Circumstances
) -> Iterator[_Breach]:
    """Yield a breach for each message whose `only_after` component had none at its latest point.

    Only scheduled points are checked. Which point an event follows depends on what was known then.
    """
    if not circumstances.governance.study_at(0).protocol.components:
        return
    drew_a_message = {row.index for row in records.decisions if row.action}
    for row, *_ in messages:
        schedule = circumstances.governance.study_under(row.protocol_version).rules.schedule
        component = schedule.component_of(row.index)
        if component in schedule.triggered:
            continue
        start_date = circumstances.settings.at(row.log_position).start_date
        so_far = range(schedule.last_sharing(row.index), 0, -1)
        rules = circumstances.rules_of(
            circumstances.pathway_of(row), row.protocol_version, component
        )
        for leader in rules.values_of("only_after"):
            latest_point = next(schedule.only(leader).scheduled(so_far, start_date), 0)
            if latest_point not in drew_a_message:
                yield _Breach(row, "only_after", f"{leader} had no message at its latest point")
