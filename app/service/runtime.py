"""What every use case is given: the database, the clock, and the studies' protocols."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property, reduce
from typing import Concatenate, Generic, NamedTuple, ParamSpec, Self, TypeVar
from typing import Protocol as Interface

from sqlalchemy import Connection

from app.postgres.deadlines import Watchdog
from app.postgres.engines import job_engine, request_engine
from app.postgres.errors import StoreError
from app.postgres.writability import WriteFailures
from app.service.access.rate_limits import Limits
from app.store import studies
from app.store.studies import StoredProtocol, StoredStudy
from app.trial.assignment.rules import Reach, Rules, all_rules, rules_for
from app.trial.errors import NotFound
from app.trial.learning.reward_model import RewardModel
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.storage import read_document

_Record = TypeVar("_Record")
_Given = ParamSpec("_Given")
_VERSIONS_KEPT = 6


@dataclass(frozen=True)
class Study:
    """A study under one version of its protocol. Nothing in it can change."""

    id: str
    simulated: bool
    starts_at: datetime
    seed: str = field(repr=False)
    protocol_version: int
    protocol: Protocol
    rules: Rules  # of the arm and the component that learn
    parts: Mapping[tuple[str | None, str | None], Rules]  # by arm and component

    @property
    def learns(self) -> bool:
        return self.rules.keys.learns

    @cached_property
    def reaches(self) -> dict[str | None, Reach]:
        """By component, for any arm."""
        found: dict[str | None, Reach] = {}
        for (_, component), rules in self.parts.items():
            found[component] = rules.reach.covering(found.get(component, Reach()))
        return found

    @cached_property
    def reach(self) -> Reach:
        """For any arm and component."""
        return reduce(Reach.covering, self.reaches.values())

    @property
    def model(self) -> RewardModel:
        return self.rules.model


class HasClock(Interface):
    @property
    def simulated_now(self) -> datetime | None: ...


class Stored(NamedTuple, Generic[_Record]):
    """The answer of a use case that is safe to repeat."""

    record: _Record
    created: bool  # False where the request was a repeat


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
        self._reserve = request_engine(database_url, connections=3)
        self._watchdog = Watchdog([self.decisions, self.requests, self._reserve], self.jobs)
        self.limits = limits or Limits()
        self.live_time = live_time
        self.write_failures = WriteFailures()
        self._studies: dict[tuple[str, int], Study] = {}

    def reserved(self) -> Self:
        """The same, with connections that other requests cannot use up."""
        urgent = copy(self)
        urgent.requests = self._reserve
        return urgent

    def read(
        self,
        query: Callable[Concatenate[Connection, _Given], _Record],
        /,
        *args: _Given.args,
        **named: _Given.kwargs,
    ) -> _Record:
        """One query of the store, on a connection of its own."""
        with self.requests.connect() as db:
            return query(db, *args, **named)

    def study(self, study_id: str, version: int | None = None) -> Study:
        """Under that version of its protocol, or else under the one in force."""
        if version and (known := self._studies.get((study_id, version))):
            return known
        return self.read(self.study_in, study_id, version)

    def study_in(self, db: Connection, study_id: str, version: int | None = None) -> Study:
        key = study_id, version or _stored_study(db, study_id).protocol_version
        if (study := self._studies.get(key)) is None:
            study = study_under(_stored_study(db, study_id), studies.protocol_of(db, *key))
            self._remember(study)
        return study

    def _remember(self, study: Study) -> None:
        """Keep a study's first version, which every request reads, and the last few loaded."""
        self._studies[study.id, study.protocol_version] = study
        amended = [key for key in list(self._studies) if key[0] == study.id and key[1] > 1]
        for key in amended[:-_VERSIONS_KEPT]:
            self._studies.pop(key, None)

    def now_in(self, study: HasClock) -> datetime:
        """The time on a study's clock, from any row that has just been read with it."""
        return study.simulated_now or self.live_time()

    def study_time(self, db: Connection, study: Study) -> datetime:
        return self.now_in(studies.get(db, study.id))

    def close(self) -> None:
        self._watchdog.stop()
        for engine in (self.decisions, self.requests, self._reserve):
            engine.dispose()


def study_under(study: StoredStudy, stored: StoredProtocol) -> Study:
    try:
        protocol = read_document(stored.document, stored.format)
    except ValueError:
        raise StoreError(f"the stored protocol of study {study.id!r} is damaged") from None
    own = study.id, study.clock == "simulated", study.starts_at, study.seed, stored.version
    return Study(*own, protocol, rules_for(protocol), all_rules(protocol))


def _stored_study(db: Connection, study_id: str) -> StoredStudy:
    found = studies.find(db, study_id)
    if found is None:
        raise NotFound("study_not_found", f"there is no study {study_id!r}")
    return found
