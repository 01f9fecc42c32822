"""The report for a data and safety monitoring board. It names no participant."""

from collections import Counter
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres.engines import snapshot
from app.service.access.blinding import check_unblinded
from app.service.audit.fingerprints import take_fingerprint
from app.service.monitoring.groups import Groups, check_grouping, grouped
from app.service.monitoring.overview import count_scope_of
from app.service.participants.catching_up import catch_up
from app.service.results.comparisons import Comparer
from app.service.results.findings import ArmDose, Findings, dose_by_arm, findings_in
from app.service.results.looks import VIEW_RESULTS_ACTION
from app.service.results.topics import topics_of
from app.service.runtime import Runtime, Study
from app.store import results, studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, Entry
from app.store.monitoring import participation
from app.store.monitoring.count_scope import CountScope, Phase
from app.store.monitoring.participation import Totals
from app.store.results import Dose, IncidentCount, Reason
from app.trial.participants.changes import StudyStatus

_REASONS_SHOWN = 100


class StudyEvent(NamedTuple):
    """A change to the whole study, as the open part of the report lists it."""

    at: datetime | None
    action: str
    keys: list[str]  # the keys that an amendment changed; their values are in the closed part
    reason: str | None


class ClosedPart(NamedTuple):
    """The part of the report that unblinds its reader: messages, arms and effects."""

    dose: Dose
    dose_by_arm: list[ArmDose]
    by_kind: dict[str, int]
    by_level: dict[tuple[str, str], int]  # by factor and level
    deliveries: dict[str, int]
    amendments: list[Entry]
    findings: list[Findings]  # for each outcome of each component
    flow: dict[str, Counter[str]]  # by arm


class BoardReport(NamedTuple):
    """All that the board's report shows. `closed` is None in an open report."""

    study: Study
    status: StudyStatus
    now: datetime
    fingerprint: str
    by_month: dict[str, int]  # enrolments
    phases: dict[Phase, int]
    reasons: list[Reason]
    totals: Totals
    actions: dict[str, int]
    events: list[StudyEvent]
    incidents: list[IncidentCount]
    closed: ClosedPart | None
    groups: Groups | None

    @property
    def is_by_arm(self) -> bool:
        """Whether the groups are the arms, which belong in the closed part alone."""
        return bool(self.groups and self.groups.attribute not in self.study.protocol.attributes)


def board_report(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    closed: bool,
    reason: str | None,
    by: str | None = None,
) -> BoardReport:
    """Gather the board's report from one snapshot, grouped `by` an attribute or arm if given.

    The closed part unblinds its reader, so it is logged as a look at the results.
    """
    check_grouping(study.protocol, by, blinded=not closed)
    if closed:
        check_unblinded(actor)
    with runtime.limits.exports.slot():
        with runtime.requests.begin() as db:
            action, subject = (
                (VIEW_RESULTS_ACTION, "a closed report") if closed else ("open_report", None)
            )
            staff_actions.log(db, actor, action, study.id, subject, reason)
        catch_up(runtime, study.id)  # or a point that a stop has just cancelled could still stand
        fingerprint = take_fingerprint(runtime, actor, study, "for the board's report")
        with snapshot(runtime.jobs) as db:
            moment = count_scope_of(runtime, db, study)
            changes = staff_actions.changes_to(db, study.id, None)
            return BoardReport(
                study=study,
                status=studies.get(db, study.id).status,
                now=moment.now,
                fingerprint=fingerprint,
                by_month=results.enrolled_by_month(db, study.id, study.protocol.timezone),
                phases=participation.phases(db, moment),
                reasons=results.reasons(db, study.id, _REASONS_SHOWN),
                totals=participation.totals(db, moment),
                actions=results.action_counts(db, study.id),
                events=[
                    StudyEvent(
                        change.changed_at, change.action, _amended_keys(change), change.reason
                    )
                    for change in changes
                ],
                incidents=results.incident_counts(db, study.id),
                closed=_closed_part(runtime, db, study, moment, changes) if closed else None,
                groups=grouped(db, moment, by, blinded=not closed) if by else None,
            )


def _amended_keys(change: Entry) -> list[str]:
    """Return the protocol keys that a change amended; none if it is no amendment."""
    return list(change.details or ()) if change.action == "amend_protocol" else []


def _closed_part(
    runtime: Runtime, db: Connection, study: Study, moment: CountScope, changes: list[Entry]
) -> ClosedPart:
    """Gather the part of the report that only unblinded readers may see."""
    comparer = Comparer(runtime, db, study)
    return ClosedPart(
        dose=results.dose(db, study.id),
        dose_by_arm=dose_by_arm(db, study, None),
        by_kind=results.messages_by_kind(db, study.id),
        by_level=results.messages_by_level(db, study.id),
        deliveries=results.deliveries(db, study.id),
        amendments=[change for change in changes if change.action == "amend_protocol"],
        findings=[
            findings_in(db, study, comparer, topic, None if topic.outcome else "day")
            for topic in topics_of(study.protocol)
        ],
        flow=participation.flow_by_arm(db, moment),
    )
