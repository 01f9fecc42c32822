"""How a study is doing, for its staff."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.access import blinding
from app.service.monitoring.daily_counts import DailyCounts, daily_counts
from app.service.monitoring.groups import Groups, check_attribute, grouped
from app.service.monitoring.incidents import gravest_incidents
from app.service.participants.corrections import Corrected, corrected_by
from app.service.participants.lookups import get_participant
from app.service.runtime import Runtime, Study
from app.store import attributes
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, Entry
from app.store.learning import jobs, policies
from app.store.learning.policies import Policy
from app.store.monitoring import participation, summaries
from app.store.monitoring.incidents import Incident
from app.store.monitoring.participation import Moment, Order, Phase, Standing
from app.store.monitoring.summaries import TimelinePoint
from app.store.participants import Participant, ParticipantKey
from app.trial.states.design import State

_INCIDENTS_SHOWN, _ENTRIES_SHOWN = 5, 50


class Overview(NamedTuple):
    now: datetime
    enrolment: dict[Phase, int]
    counts: DailyCounts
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


class Listing(NamedTuple):
    """Which participants to list, and how."""

    search: str
    phase: Phase | None
    order: Order
    descending: bool
    skip: int
    limit: int


def overview(runtime: Runtime, actor: Actor, study: Study) -> Overview:
    with runtime.requests.connect() as db:
        moment = moment_of(runtime, db, study)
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
    )


def by_attribute(runtime: Runtime, actor: Actor, study: Study, name: str) -> Groups:
    check_attribute(study.protocol, name)
    with runtime.limits.exports.one(), runtime.jobs.connect() as db:  # it reads everyone
        return grouped(db, moment_of(runtime, db, study), name, actor.is_blinded)


def roster(runtime: Runtime, study: Study, listing: Listing) -> list[Standing]:
    engine = runtime.requests if listing.order == "id" else runtime.jobs  # others read everyone
    with engine.connect() as db:
        return participation.standings(db, moment_of(runtime, db, study), *listing)


def story(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, before: int, limit: int
) -> Story:
    participant = get_participant(runtime, study, participant_id)
    with runtime.requests.connect() as db:
        points = summaries.timeline(
            db, study=study.id, participant=participant_id, before=before, limit=limit
        )
        entries = staff_actions.latest_about(db, study.id, participant_id, _ENTRIES_SHOWN)
        theirs = [
            blinding.incident(actor, one)
            for one in summaries.open_incidents_of(db, study.id, participant_id)
        ]
        return Story(
            participant,
            participation.standing(db, moment_of(runtime, db, study), participant_id),
            [blinding.point(actor, point) for point in points],
            [blinding.change(actor, entry) for entry in entries],
            {entry.number: corrected_by(db, entry) for entry in entries},
            attributes.latest(db, ParticipantKey(study.id, participant_id)),
            [one for one in theirs if one.participant_id],
        )


def latest_jobs(runtime: Runtime, study: Study, skip: int, limit: int) -> list[jobs.Job]:
    return runtime.read(jobs.latest, study.id, skip, limit)


def moment_of(runtime: Runtime, db: Connection, study: Study) -> Moment:
    return Moment(study.id, study.protocol, runtime.study_time(db, study))
