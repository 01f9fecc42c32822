"""Amend a live study's protocol. Each amendment makes a new version, and the old ones stay."""

from typing import Any

from pydantic import Field
from sqlalchemy import Connection

from app.postgres.paging import Page, PageRequest
from app.service.participants.catching_up import BRIEF_WAIT_SECONDS, catch_up
from app.service.participants.stage_draws import draw_due_stages
from app.service.runtime import Runtime, StoreResult, Study
from app.service.studies.answers import AmendedProtocol, ProtocolVersion
from app.service.studies.creation import stored_protocol
from app.store import participants, studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.dispatch import wakeups
from app.store.learning import jobs
from app.trial.assignment.review import amendment_notes
from app.trial.dispatch.times import check_notification_times
from app.trial.errors import Conflict, Invalid, NotFound
from app.trial.fields import Input, Prose, Whole
from app.trial.participants.changes import change_to
from app.trial.participants.stops import closed_before
from app.trial.protocol.amendments import amended, changes_between, clashes, differences
from app.trial.protocol.protocol import Protocol
from app.trial.wording import plain


class NewAmendment(Input):
    """Changes to a study's protocol."""

    changes: dict[str, Any] = Field(
        min_length=1, description="Protocol keys. Within a table, the keys left out stay."
    )
    from_version: Whole | None = Field(
        default=None,
        description="The version that the changes were made from. If a later one has changed any "
        "of the same keys, the amendment is refused.",
    )
    reason: Prose


def amend_protocol(
    runtime: Runtime, actor: Actor, study: Study, new: NewAmendment
) -> StoreResult[AmendedProtocol]:
    """Store the amended protocol as a new version, and return the version then in force.

    If nothing would differ, no version is added.
    """
    draw_due_stages(runtime, study)  # under the version that held as their day began
    with runtime.requests.begin() as db:
        stored = studies.lock_whole_study(db, study.id)
        latest = stored.protocol_version
        versions = [
            runtime.study_in(db, study.id, number).protocol for number in range(1, latest + 1)
        ]
        protocol = _amended(versions, new)
        differing = differences(versions[-1], protocol)
        if not differing:
            # The caller may have lost the first answer, and its notes with it.
            notes = amendment_notes(versions[-2], protocol) if latest > 1 else []
            version = _read_version(db, study, latest)
            return StoreResult(AmendedProtocol.of(version, notes=notes), created=False)
        stored.check_open()
        _check_own_times(db, study, protocol)
        studies.add_protocol(db, stored, stored_protocol(protocol, latest + 1))
        now = runtime.now_in(stored)
        new_settings: dict[str, object] = {"protocol_version": latest + 1}
        old_schedule = versions[-1].schedule
        settings = stored.settings
        if latest_end := closed_before(
            old_schedule, protocol.schedule, settings.closed_before, now
        ):
            new_settings["closed_before"] = latest_end
        change = change_to(settings, new_settings, now)
        staff_actions.log(
            db, actor, "amend_protocol", study.id, None, new.reason, change, differing
        )
        if protocol.dispatched:
            wakeups.wake_all(db, study.id, now)
        for name, learner in study.learners.items():
            has_learned = versions[-1].keys_for(None, name).learns
            if protocol.keys_for(None, name).learns and not has_learned:
                jobs.add(db, learner.key, "posterior", reason="after a change: the policy learns")
        version = _read_version(db, study, latest + 1)
    catch_up(runtime, study.id, BRIEF_WAIT_SECONDS)
    notes = amendment_notes(versions[-1], protocol)
    return StoreResult(AmendedProtocol.of(version, notes=notes), created=True)


def as_amended(runtime: Runtime, study: Study, new: NewAmendment) -> Protocol:
    """Return the protocol as the amendment would make it. Nothing is stored."""
    numbers = range(1, study.protocol_version + 1)
    protocol = _amended([runtime.study(study.id, number).protocol for number in numbers], new)
    runtime.read(_check_own_times, study, protocol)
    return protocol


def _check_own_times(db: Connection, study: Study, protocol: Protocol) -> None:
    """Refuse a protocol whose times would clash with those that a participant has chosen."""
    if not protocol.dispatched:
        return
    for participant_id, times in participants.own_times(db, study.id):
        try:
            check_notification_times(protocol, times)
        except Invalid as refusal:
            raise Invalid(
                "invalid_input",
                f"changes: first amend the participant {participant_id}, who has their own "
                f"{refusal.detail}",
            ) from None


def _amended(versions: list[Protocol], new: NewAmendment) -> Protocol:
    """Return the last version with the changes. Refuse them if they would undo a colleague's."""
    protocol = amended(versions, new.changes)
    if new.from_version is None:
        return protocol
    if not 1 <= new.from_version <= len(versions):
        raise Invalid("invalid_input", "from_version: there is no such version")
    current = versions[-1].model_dump()
    theirs = changes_between(versions[new.from_version - 1].model_dump(), current)
    problems = [
        f"changes.{path}: has been amended to {'none' if value is None else plain(value)} since "
        f"version {new.from_version}, so review your change again if it is to replace that"
        for path, value in clashes(theirs, changes_between(current, protocol.model_dump()))
    ]
    if problems:
        raise Conflict("protocol_changed", "; ".join(problems))
    return protocol


def list_amendments(runtime: Runtime, study: Study, request: PageRequest) -> Page[ProtocolVersion]:
    """Return a page of the protocol's versions after the first."""
    with runtime.requests.connect() as db:
        later = request._replace(after=request.after or 1)
        return studies.page_of_versions(db, study.id, later).map(ProtocolVersion.of)


def get_protocol_version(runtime: Runtime, study: Study, version: int) -> ProtocolVersion:
    """Return one version of the protocol, or refuse the request if there is no such version."""
    if not 1 <= version <= study.protocol_version:
        raise NotFound("protocol_not_found", f"there is no protocol version {version}")
    return runtime.read(_read_version, study, version)


def _read_version(db: Connection, study: Study, version: int) -> ProtocolVersion:
    """Read a version of the protocol that is known to exist, with the amendment that made it."""
    (row,) = studies.page_of_versions(db, study.id, PageRequest(1, after=version - 1)).rows
    return ProtocolVersion.of(row)
