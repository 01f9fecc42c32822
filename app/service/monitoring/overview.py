"""How a study is doing, for its staff."""

from collections import Counter
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.access import blinding
from app.service.monitoring.daily_counts import DailyCounts, daily_counts
from app.service.monitoring.groups import Groups, grouped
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
from app.store.monitoring import participation, study_settings, summaries
from app.store.monitoring.incidents import Incident
from app.store.monitoring.participation import Moment, Order, Phase, Standing
from app.store.monitoring.summaries import TimelinePoint
from app.store.participants import Participant, ParticipantKey
from app.trial.states.design import State

_INCIDENTS_SHOWN, _ENTRIES_SHOWN = 5, 50


class Only(NamedTuple):
    """What a page is narrowed to."""

    arm: str | None = None
    component: str | None = None


EVERYONE = Only()


class Overview(NamedTuple):
    now: datetime
    enrolment: dict[Phase, int]
    counts: DailyCounts
    policy: Policy | None
    next_update: datetime
    incident_counts: dict[str, int]
    incidents: list[Incident]
    lasting_red: list[str]
    flow: dict[str, Counter[str]]  # by arm; empty for blinded staff


class Story(NamedTuple):
    participant: Participant
    standing: Standing
    points: list[TimelinePoint]  # the latest first
    actions: list[Entry]
    corrected: dict[int, Corrected]  # by the number of the entry
    attributes: State
    incidents: list[Incident]  # those that are not resolved


class Listing(NamedTuple):
    """Which participants to list, and how."""

    search: str
    phase: Phase | None
    order: Order
    descending: bool
    skip: int
    limit: int


def overview(runtime: Runtime, actor: Actor, study: Study, only: Only = EVERYONE) -> Overview:
    with runtime.requests.connect() as db:
        moment = _narrowed(moment_of(runtime, db, study), actor, only)
        flow = {} if actor.is_blinded else participation.flow_by_arm(db, moment)
        enrolment = participation.phases(db, moment)
        policy = None if actor.is_blinded else policies.find(db, study.id)
        last_night = jobs.last_night(db, study.id, "succeeded")
        open_incidents = summaries.incident_counts(db, study.id)
        lasting_red = summaries.lasting_red(db, study.id)
    counts = daily_counts(runtime, moment, sum(enrolment.values()))
    if actor.is_blinded:
        days = [replace(day, randomised=None, sent=None, expected=None) for day in counts.days]
        counts = counts._replace(days=days)
    return Overview(
        moment.now,
        enrolment,
        counts,
        policy,
        study.protocol.nights.next(study.starts_at, last_night),
        open_incidents,
        gravest_incidents(runtime, actor, study, False, 0, _INCIDENTS_SHOWN),
        lasting_red,
        flow,
    )


def by_attribute(runtime: Runtime, actor: Actor, study: Study, name: str, only: Only) -> Groups:
    with runtime.limits.exports.one(), runtime.jobs.connect() as db:  # it reads everyone
        return grouped(
            db, _narrowed(moment_of(runtime, db, study), actor, only), name, actor.is_blinded
        )


def roster(
    runtime: Runtime, actor: Actor, study: Study, listing: Listing, only: Only
) -> list[Standing]:
    engine = runtime.requests if listing.order == "id" else runtime.jobs  # others read everyone
    with engine.connect() as db:
        moment = _narrowed(moment_of(runtime, db, study), actor, only)
        # A large study's list is sorted with each check.
        is_kept = listing.order != "id" and not only.component
        is_ranked = is_kept and study_settings.has_ranks(db, study.id)
        read = participation.standings_as_ranked if is_ranked else participation.standings
        found = read(db, moment, *listing)
    return [replace(one, arm=blinding.arm(actor, one.arm)) for one in found]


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
        standing = participation.standing(db, moment_of(runtime, db, study), participant_id)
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
