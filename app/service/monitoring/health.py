"""What load balancers and metrics collectors ask."""

from sqlalchemy import select

from app.service.runtime import Runtime
from app.store.monitoring import summaries


def check_database(runtime: Runtime) -> None:
    with runtime.requests.connect() as db:
        db.execute(select(1))


def vital_signs(runtime: Runtime, only: str | None) -> summaries.Rows:
    with runtime.requests.connect() as db:
        return summaries.vital_signs(db, only=only)
