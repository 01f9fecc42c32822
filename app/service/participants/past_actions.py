"""What was done to one participant, as the rows of their page's History."""

from itertools import groupby
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.access import blinding
from app.service.participants.corrections import Corrected, corrected_by
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, Entry
from app.store.decisions import traces
from app.store.participants import ParticipantKey


class Retraction(NamedTuple):
    """Several rewards that were retracted together, which the log has one by one."""

    rewards: int
    first_day: int
    last_day: int


class PastActions(NamedTuple):
    """A page of a participant's History. Both mappings go by the number of an entry."""

    entries: list[Entry]  # the latest first
    corrected: dict[int, Corrected]
    retractions: dict[int, Retraction]  # such an entry stands for the whole retraction


def past_actions(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, skip: int, limit: int
) -> PastActions:
    """Return up to `limit` rows of the participant's History, after skipping the latest `skip`."""
    page = PastActions([], {}, {})
    with runtime.requests.connect() as db:
        runs = _runs(db, ParticipantKey(study.id, participant_id))
        visible = [run for run in runs if blinding.may_see_entry(actor, run[0])]
        for run in visible[skip : skip + limit]:
            entry = run[0]
            page.entries.append(blinding.change(actor, entry))
            if len(run) == 1:
                page.corrected[entry.number] = corrected_by(db, entry)
            else:
                days = [study.rules.schedule.point((one.details or {})["index"]).day for one in run]
                page.retractions[entry.number] = Retraction(len(run), min(days), max(days))
    return page


def _runs(db: Connection, key: ParticipantKey) -> list[list[Entry]]:
    """Return the entries about the participant, latest first: each alone, or a retraction's."""
    retracted_at = traces.retractions(db, key)

    def run_of(placed: tuple[int, Entry]) -> object:
        """Return a value that only the entries of one retraction share."""
        place, entry = placed
        details = entry.details or {}
        revision = details.get("index", 0), details.get("revision", 0)
        if entry.action != "correct_reward" or revision not in retracted_at:
            return entry.number
        # The sum stays the same while the entries are neighbours in the study's log.
        return entry.number + place, entry.actor, entry.reason, retracted_at[revision]

    entries = enumerate(staff_actions.all_about(db, *key))
    return [[entry for _, entry in run] for _, run in groupby(entries, run_of)]
