"""Who changed what, when and why."""

from typing import NamedTuple

from sqlalchemy import Connection, insert, select

from app.postgres.paging import Page, PageRequest, fetch_page
from app.store.tables import staff_actions


class Actor(NamedTuple):
    name: str
    key_id: int | None = None  # None on the command line


def log(
    db: Connection,
    actor: Actor,
    action: str,
    study_id: str | None,
    subject: str | None = None,
    reason: str | None = None,
) -> None:
    db.execute(
        insert(staff_actions).values(
            actor=actor.name,
            key_id=actor.key_id,
            action=action,
            study_id=study_id,
            subject=subject,
            reason=reason,
        )
    )


def page(db: Connection, study_id: str, request: PageRequest) -> Page:
    query = select(staff_actions).filter_by(study_id=study_id)
    return fetch_page(db, query, staff_actions.c.id, request)
