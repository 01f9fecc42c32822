"""How a study is doing, for its staff."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.access import blinding
from app.service.monitoring import counts
from app.service.monitoring.counts import Counted, DailyCounts, Later
from app.service.monitoring.groups import Groups, check_grouping
from app.service.monitoring.incidents import gravest_incidents
from app.service.participants.allocation import check_arm
from app.service.participants.corrections import Corrected, corrected_by
from app.service.participants.lookups import get_participant
from app.service.runtime import Runtime, Study
from app.store import attributes
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, Entry
from app.store.learning import jobs, policies
from app.store.learning.policies import Policy
from app.store.monitoring import listing, participation, summaries
from app.store.monitoring.incidents import Incident
from app.store.monitoring.listing import Listing, Standing
from app.store.monitoring.moments import Moment, Phase
from app.store.monitoring.summaries import TimelinePoint
from app.store.participants import Participant, ParticipantKey
from app.trial.states.design import State

_INCIDENTS_SHOWN, _ENTRIES_SHOWN = 5, 50


class Only(NamedTuple):
    """What a page is narrowed to."""

    arm: str | None = None
    component: str | None = None


class Overview(NamedTuple):
    now: datetime
    enrolment: dict[Phase, int]
    counts: Counted[DailyCounts]
    policy: Policy | None
    next_update: datetime
    incident_counts: dict[str, int]
    incidents: list[Incident]
    lasting_red: list[str]


class Story(NamedTuple):
    participant: Participant
    standing: Standing
    points: list[TimelinePoint]  # the latest first
    actions: list[Entry]
    corrected: dict[int, Corrected]  # by the number of the entry
    attributes: State
    incidents: list[Incident]  # those that are not resolved


def overview(runtime: Runtime, actor: Actor, study: Study, only: Only, later: Later) -> Overview:
    with runtime.requests.connect() as db:
        moment = _narrowed(moment_of(runtime, db, study), actor, only)
        enrolment = participation.phases(db, moment)
        policy = None if actor.is_blinded else policies.find(db, study.id)
        last_night = jobs.last_night(db, study.id, "succeeded")
        open_incidents = summaries.incident_counts(db, study.id)
        lasting_red = summaries.lasting_red(db, study.id)
    daily = counts.counted(runtime, moment, counts.DAILY, later)
    if actor.is_blinded and daily.answer:
        days = [replace(day, messages=None) for day in daily.answer.days]
        daily = replace(daily, answer=daily.answer._replace(days=days, flow={}))
    return Overview(
        moment.now,
        enrolment,
        daily,
        policy,
        study.protocol.nights.next(study.starts_at, last_night),
        open_incidents,
        gravest_incidents(runtime, actor, study, False, 0, _INCIDENTS_SHOWN),
        lasting_red,
    )


def by_attribute(
    runtime: Runtime, actor: Actor, study: Study, name: str, only: Only, later: Later
) -> Counted[Groups]:
    check_grouping(study.protocol, name, actor.is_blinded)
    with runtime.requests.connect() as db:
        moment = _narrowed(moment_of(runtime, db, study), actor, only)
    return counts.counted(runtime, moment, counts.groups_by(name, actor.is_blinded), later)


def roster(
    runtime: Runtime, actor: Actor, study: Study, wanted: Listing, only: Only, later: Later
) -> Counted[list[Standing]]:
    with runtime.requests.connect() as db:
        moment = _narrowed(moment_of(runtime, db, study), actor, only)
        is_large = counts.is_large(db, study.id)
    ranked, at = None, None
    if is_large and wanted.order in ("adherence", "last_contact"):
        ranks = counts.counted(runtime, moment._replace(arm=None), counts.RANKS, later)
        if ranks.answer is None:
            return Counted(None)
        ranked, at = ranks.answer[wanted.order], ranks.at
    with runtime.jobs.connect() as db:
        found = (
            listing.standings(db, moment, wanted)
            if ranked is None
            else listing.standings_as_ranked(db, moment, wanted, ranked)
        )
    return Counted([replace(one, arm=blinding.arm(actor, one.arm)) for one in found], at)


def story(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    participant_id: str,
    before: int,
    limit: int,
    component: str | None,
) -> Story:
    participant = get_participant(runtime, study, participant_id)
    with runtime.requests.connect() as db:
        points = summaries.timeline(
            db,
            study=study.id,
            participant=participant_id,
            before=before,
            limit=limit,
            component=component,
        )
        entries = staff_actions.latest_about(db, study.id, participant_id, _ENTRIES_SHOWN)
        standing = listing.standing(db, moment_of(runtime, db, study), participant_id)
        theirs = [
            blinding.incident(actor, one)
            for one in summaries.open_incidents_of(db, study.id, participant_id)
        ]
        return Story(
            replace(participant, arm=None, stratum=None, block=None, place=None),
            replace(standing, arm=blinding.arm(actor, standing.arm)),
            [blinding.point(actor, point) for point in points],
            [blinding.change(actor, entry) for entry in entries],
            {entry.number: corrected_by(db, entry) for entry in entries},
            attributes.latest(db, ParticipantKey(study.id, participant_id)),
            [one for one in theirs if one.participant_id],
        )


def latest_jobs(runtime: Runtime, study: Study, skip: int, limit: int) -> list[jobs.Job]:
    return runtime.read(jobs.latest, study.id, skip, limit)


def _narrowed(moment: Moment, actor: Actor, only: Only) -> Moment:
    if only.arm:
        blinding.check_unblinded(actor)
    check_arm(moment.protocol, only.arm)
    moment.protocol.schedule.check_component(only.component)
    return moment._replace(**only._asdict())


def moment_of(runtime: Runtime, db: Connection, study: Study) -> Moment:
    return Moment(study.id, study.protocol, runtime.study_time(db, study))
