"""Who did what, when and why."""

from app.postgres.paging import Page, PageRequest
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions


def list_staff_actions(runtime: Runtime, study: Study, request: PageRequest) -> Page:
    with runtime.requests.connect() as db:
        return staff_actions.page(db, study.id, request)
