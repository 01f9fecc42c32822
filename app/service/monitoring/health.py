"""What load balancers and metrics collectors ask."""

from app.service.runtime import Runtime
from app.store import studies
from app.store.monitoring import summaries


def check_database(runtime: Runtime) -> None:
    with runtime.requests.connect() as db:
        studies.check_writable(db)


def vital_signs(runtime: Runtime, only: str | None) -> summaries.Rows:
    with runtime.requests.connect() as db:
        return summaries.vital_signs(db, only=only)
