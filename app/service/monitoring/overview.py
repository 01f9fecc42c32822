"""How a study is doing, for its staff."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.access import blinding
from app.service.learners import StudyLearner
from app.service.learning.lookups import with_component
from app.service.monitoring import counts
from app.service.monitoring.counts import Counted, DailyCounts, RunInBackground
from app.service.monitoring.groups import Groups, check_grouping
from app.service.monitoring.incidents import gravest_incidents
from app.service.participants.allocation import check_arm
from app.service.participants.lookups import get_participant
from app.service.runtime import Runtime, Study
from app.store import allocations, attributes
from app.store.allocations import Allocation
from app.store.audit.staff_actions import Actor
from app.store.learning import jobs, policies
from app.store.learning.policies import Policy
from app.store.monitoring import listing, participation, summaries
from app.store.monitoring.count_scope import CountScope, Phase
from app.store.monitoring.incidents import Incident
from app.store.monitoring.listing import ListRequest, ParticipantProgress
from app.store.monitoring.summaries import TimelinePoint
from app.store.participants import Participant, ParticipantKey
from app.trial.states.design import State

_INCIDENTS_SHOWN = 5


class PageFilter(NamedTuple):
    """The arm and the component that a page is narrowed to. None means all."""

    arm: str | None = None
    component: str | None = None


class LearnerProgress(NamedTuple):
    """How far one learner has got."""

    learner: StudyLearner
    policy: Policy | None  # its latest
    next_update: datetime


class Overview(NamedTuple):
    """All that a study's Overview page shows."""

    now: datetime
    enrolment: dict[Phase, int]
    counts: Counted[DailyCounts]
    learners: list[LearnerProgress]  # those that learn; none for blinded staff
    incident_counts: dict[str, int]
    incidents: list[Incident]
    lasting_red: list[str]  # the kinds of red incident that are resolved, but still go on


class ParticipantDetails(NamedTuple):
    """All that a participant's page shows, apart from their History."""

    participant: Participant
    allocations: list[Allocation]  # none for blinded staff
    progress: ParticipantProgress
    points: list[TimelinePoint]  # the latest first
    attributes: State
    incidents: list[Incident]  # only the unresolved ones


def overview(
    runtime: Runtime, actor: Actor, study: Study, only: PageFilter, later: RunInBackground
) -> Overview:
    """Gather the study's Overview. Blinded staff get no policy, messages or flow by arm."""
    with runtime.requests.connect() as db:
        moment = _narrowed(count_scope_of(runtime, db, study), actor, only)
        enrolment = participation.phases(db, moment)
        learners = [] if actor.is_blinded else list(_learners_progress(db, study))
        open_incidents = summaries.incident_counts(db, study.id)
        lasting_red = summaries.resolved_but_ongoing_red_kinds(db, study.id)
    daily = counts.counted(runtime, moment, counts.DAILY, later)
    if actor.is_blinded and daily.answer:
        days = [replace(day, messages=None) for day in daily.answer.days]
        daily = replace(daily, answer=daily.answer._replace(days=days, flow={}))
    return Overview(
        now=moment.now,
        enrolment=enrolment,
        counts=daily,
        learners=learners,
        incident_counts=open_incidents,
        incidents=gravest_incidents(
            runtime, actor, study, resolved=False, skip=0, limit=_INCIDENTS_SHOWN
        ),
        lasting_red=lasting_red,
    )


def _learners_progress(db: Connection, study: Study) -> Iterator[LearnerProgress]:
    """Yield the latest policy and the next update of each model that learns."""
    for learner in study.learners.values():
        if learner.keys.learns:
            last_night = jobs.last_night(db, learner.key, "succeeded")
            next_update = learner.keys.nights.next(study.starts_at, last_night)
            yield LearnerProgress(learner, policies.find(db, learner.key), next_update)


def by_attribute(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    name: str,
    only: PageFilter,
    later: RunInBackground,
) -> Counted[Groups]:
    """Return the study's counts in groups, by the named attribute or by arm."""
    check_grouping(study.protocol, name, actor.is_blinded)
    with runtime.requests.connect() as db:
        moment = _narrowed(count_scope_of(runtime, db, study), actor, only)
    return counts.counted(runtime, moment, counts.groups_by(name, actor.is_blinded), later)


def list_progress(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    request: ListRequest,
    only: PageFilter,
    later: RunInBackground,
) -> Counted[list[ParticipantProgress]]:
    """Return a page of the list of participants, each with their progress.

    Where a large study is ordered by adherence or last contact, a kept ranking is used.
    """
    with runtime.requests.connect() as db:
        moment = _narrowed(count_scope_of(runtime, db, study), actor, only)
        is_large = counts.is_large(db, study.id)
    request = request._replace(is_blinded=actor.is_blinded)
    if request.order in ("last_contact", "last_answer"):
        hides_replies = actor.is_blinded and study.protocol.dispatched
        request = request._replace(order="last_answer" if hides_replies else "last_contact")
    ranked = None
    counted_at = None
    if is_large and request.order in ("adherence", "last_contact", "last_answer"):
        ranks = counts.counted(runtime, moment._replace(arm=None), counts.RANKS, later)
        if ranks.answer is None:
            return Counted(None)
        ranked = ranks.answer[request.order]
        counted_at = ranks.at
    with runtime.jobs.connect() as db:
        rows = (
            listing.progress_page(db, moment, request)
            if ranked is None
            else listing.progress_page_as_ranked(db, moment, request, ranked)
        )
    return Counted([replace(row, arm=blinding.arm(actor, row.arm)) for row in rows], counted_at)


def participant_details(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    participant_id: str,
    skip: int,
    limit: int,
    component: str | None,
) -> ParticipantDetails:
    """Gather a participant's page, with up to `limit` of their points after the latest `skip`."""
    participant = get_participant(runtime, study, participant_id)
    with runtime.requests.connect() as db:
        points = summaries.timeline(db, participant, study.rules.schedule, component, skip, limit)
        standing = listing.progress_of(
            db, count_scope_of(runtime, db, study), participant_id, actor.is_blinded
        )
        incidents = [
            blinding.incident(actor, incident)
            for incident in summaries.open_incidents_of(db, study.id, participant_id)
        ]
        return ParticipantDetails(
            participant=replace(participant, arm=None, stages=None),
            allocations=blinding.arm(
                actor, allocations.of_participant(db, study.id, participant_id)
            )
            or [],
            progress=replace(standing, arm=blinding.arm(actor, standing.arm)),
            points=[blinding.point(actor, point) for point in points],
            attributes=attributes.latest(db, ParticipantKey(study.id, participant_id)),
            # An incident that blinding has hidden no longer names its participant.
            incidents=[incident for incident in incidents if incident.participant_id],
        )


def latest_jobs(runtime: Runtime, study: Study, skip: int, limit: int) -> list[jobs.Job]:
    """Return the jobs of all the study's learners, newest first, after skipping so many."""
    return [with_component(study, job) for job in runtime.read(jobs.latest, study.id, skip, limit)]


def _narrowed(moment: CountScope, actor: Actor, only: PageFilter) -> CountScope:
    """Narrow the counts to an arm and a component. Refuse unknown ones, and arms if blinded."""
    if only.arm:
        blinding.check_unblinded(actor)
    check_arm(moment.protocol, only.arm)
    moment.protocol.schedule.check_component(only.component)
    return moment._replace(**only._asdict())


def count_scope_of(runtime: Runtime, db: Connection, study: Study) -> CountScope:
    """Return what the store needs to count the whole study as of now, on the study's clock."""
    return CountScope(study.id, study.protocol, runtime.study_time(db, study))
