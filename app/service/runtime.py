"""What every use case is given: the database, the clock, and the studies' frozen parts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime

from sqlalchemy import Connection

from app.postgres.deadlines import Watchdog
from app.postgres.engines import job_engine, request_engine
from app.postgres.errors import StoreError
from app.service.access.rate_limits import Limits
from app.store import studies
from app.trial.errors import NotFound
from app.trial.protocol import Protocol
from app.trial.protocol_storage import read_document
from app.trial.reward_model import RewardModel


@dataclass(frozen=True)
class Study:
    id: str
    simulated: bool
    starts_at: datetime
    seed: str = field(repr=False)
    protocol: Protocol
    model: RewardModel


def system_time() -> datetime:
    return datetime.now(UTC)


class Runtime:
    def __init__(
        self,
        database_url: str,
        live_time: Callable[[], datetime] = system_time,
        limits: Limits | None = None,
    ) -> None:
        self.database_url = database_url
        # A pool of their own, so that phones never queue behind the staff's pages.
        self.decisions = request_engine(database_url, connections=8)
        self.requests = request_engine(database_url, connections=6)
        self.jobs = job_engine(database_url)
        self._watchdog = Watchdog([self.decisions, self.requests], self.jobs)
        self.limits = limits or Limits()
        self.live_time = live_time
        self._studies: dict[str, Study] = {}

    def study(self, study_id: str) -> Study:
        if known := self._studies.get(study_id):
            return known
        with self.requests.connect() as db:
            return self.study_in(db, study_id)

    def study_in(self, db: Connection, study_id: str) -> Study:
        """Cached, since nothing in it can change."""
        if study_id not in self._studies:
            self._studies[study_id] = _read_study(db, study_id)
        return self._studies[study_id]

    def study_time(self, db: Connection, study: Study) -> datetime:
        return studies.simulated_now(db, study.id) or self.live_time()

    def close(self) -> None:
        self._watchdog.stop()
        for engine in (self.decisions, self.requests):
            engine.dispose()


def _read_study(db: Connection, study_id: str) -> Study:
    found = studies.find(db, study_id)
    if found is None:
        raise NotFound("study_not_found", f"there is no study {study_id!r}")
    stored = studies.protocol_of(db, study_id)
    try:
        protocol = read_document(stored.document, stored.format)
    except ValueError:
        raise StoreError(f"the stored protocol of study {study_id!r} is damaged") from None
    simulated = found.clock == "simulated"
    return Study(study_id, simulated, found.starts_at, found.seed, protocol, RewardModel(protocol))
