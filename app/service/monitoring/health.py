"""What load balancers and metrics collectors ask."""

from app.postgres import writability
from app.service.runtime import Runtime
from app.store.monitoring import summaries


def check_ready(runtime: Runtime) -> None:
    """Raise the database's failure, unless a decision could be stored now."""
    writability.probe(runtime.requests)
    runtime.write_failures.check()


def vital_signs(runtime: Runtime, only: str | None) -> list[summaries.VitalSigns]:
    """Return the figures for a metrics collector, for each study or for `only` that one."""
    return runtime.read(summaries.vital_signs, only, runtime.live_time())
