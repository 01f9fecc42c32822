"""What every use case is given: the database, the clock, and the studies' protocols."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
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
from app.service.learners import StudyLearner, learners_of
from app.store import studies
from app.store.studies import StoredProtocol, StoredStudy
from app.trial.assignment.rules import Reach, Rules, all_rules, rules_for
from app.trial.errors import Invalid, NotFound
from app.trial.learning.reward_model import RewardModel
from app.trial.participants.changes import ParticipantSettings, StudySettings
from app.trial.participants.stops import SettingsInForce
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Pathway
from app.trial.protocol.storage import read_document

_Record = TypeVar("_Record")
_Params = ParamSpec("_Params")
_VERSIONS_KEPT = 6  # amended protocol versions that are cached for each study


@dataclass(frozen=True)
class Study:
    """A study under one version of its protocol. Nothing in it can change."""

    id: str
    simulated: bool
    starts_at: datetime
    seed: str = field(repr=False)
    protocol_version: int
    protocol: Protocol
    learners: Mapping[str | None, StudyLearner]  # by component, with the learning one's first
    all_rules: Mapping[tuple[Pathway, str | None], Rules]  # by pathway and component

    @cached_property
    def rules(self) -> Rules:
        """The rules of the learning component, in an arm that learns."""
        return self.learners[self.protocol.learning_component].rules

    def learner_named(self, component: str | None) -> StudyLearner:
        """Return a component's learner or, with None, the learning component's.

        Refuse the request if the component is unknown, or has no model.
        """
        self.protocol.schedule.check_component(component)
        if component is not None and component not in self.learners:
            names = ", ".join(map(str, self.learners))
            cause = f"{component} has no model; those that have one are: {names}"
            raise Invalid("invalid_input", f"component: {cause}")
        return self.learner_read_by(component)

    def learner_read_by(self, component: str | None) -> StudyLearner:
        """Return the learner whose policy a component's decisions read, and record."""
        return self.learners[self.protocol.model_read_by(component)]

    def learner_stored_as(self, name: str) -> StudyLearner:
        """Return the learner that has this name in the tables' column `learner`."""
        return self.learner_read_by(name or None)

    def rules_of(self, pathway: Pathway, component: str | None) -> Rules:
        """Return the rules of a pathway and a component.

        The pathway may be one that only a later version of the protocol has.
        """
        rules = self.all_rules.get((pathway, component))
        return rules or rules_for(self.protocol, pathway, component)

    def in_force(
        self, settings: StudySettings, participant: ParticipantSettings, pathway: Pathway
    ) -> SettingsInForce:
        """Return what governs a participant on this pathway, under this version's protocol."""
        protocol = self.protocol
        stages = protocol.stages_with_rules(pathway) if pathway.stages else frozenset()
        return SettingsInForce(settings, participant, protocol.schedule, stages)

    @property
    def learns(self) -> bool:
        """Whether any of the study's policies learns from rewards."""
        return any(learner.keys.learns for learner in self.learners.values())

    @cached_property
    def reaches(self) -> dict[str | None, Reach]:
        """How much history a decision needs, by component; enough for any arm."""
        by_component: dict[str | None, Reach] = {}
        for (_, component), rules in self.all_rules.items():
            by_component[component] = rules.reach.covering(by_component.get(component, Reach()))
        return by_component

    @cached_property
    def reach(self) -> Reach:
        """How much history a decision needs; enough for any arm and component."""
        return reduce(Reach.covering, self.reaches.values())

    @property
    def model(self) -> RewardModel:
        """The reward model of the learning component."""
        return self.rules.model

    @property
    def models(self) -> list[RewardModel]:
        """The reward model of each learner."""
        return [learner.model for learner in self.learners.values()]


class HasClock(Interface):
    """Any row that carries a study's simulated time, which is None in a live study."""

    @property
    def simulated_now(self) -> datetime | None: ...


class StoreResult(NamedTuple, Generic[_Record]):
    """The result of a use case that is safe to repeat, and whether it stored anything new."""

    record: _Record
    created: bool  # False where the request was a repeat


def system_time() -> datetime:
    """Return the real time now, in UTC."""
    return datetime.now(UTC)


class Runtime:
    """One worker's connection pools, clock, rate limits and cache of protocols."""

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
        # One for each thread that decides or sends. None is opened unless a study has `dispatch`.
        self._dispatch = request_engine(database_url, connections=8)
        self._pools = (self.decisions, self.requests, self._reserve, self._dispatch)
        self._watchdog = Watchdog(self._pools, self.jobs)
        self.limits = limits or Limits()
        self.live_time = live_time
        self.write_failures = WriteFailures()
        self.on_close = ExitStack()  # ends the work that must not outlive this worker
        self._studies: dict[tuple[str, int], Study] = {}

    def reserved(self) -> Self:
        """Return a copy of this runtime, with connections that other requests cannot use up."""
        urgent = copy(self)
        urgent.requests = self._reserve
        return urgent

    def for_dispatch(self) -> Self:
        """Return a copy of this runtime that takes no connection from requests."""
        background = copy(self)
        background.requests = self._dispatch
        return background

    def read(
        self,
        query: Callable[Concatenate[Connection, _Params], _Record],
        /,
        *args: _Params.args,
        **kwargs: _Params.kwargs,
    ) -> _Record:
        """Call one of the store's queries on a connection of its own, and return its result."""
        with self.requests.connect() as db:
            return query(db, *args, **kwargs)

    def study(self, study_id: str, version: int | None = None) -> Study:
        """Return the study under this version of its protocol, or else under the one in force."""
        if version and (cached := self._studies.get((study_id, version))):
            return cached
        return self.read(self.study_in, study_id, version)

    def study_in(self, db: Connection, study_id: str, version: int | None = None) -> Study:
        """Return the study as `study` does, but read through `db` what is not cached."""
        key = study_id, version or _stored_study(db, study_id).protocol_version
        if (study := self._studies.get(key)) is None:
            study = study_under(_stored_study(db, study_id), studies.protocol_of(db, *key))
            self._remember(study)
        return study

    def _remember(self, study: Study) -> None:
        """Cache the study. Its first version, which every request reads, and the last few stay."""
        self._studies[study.id, study.protocol_version] = study
        amended = [key for key in list(self._studies) if key[0] == study.id and key[1] > 1]
        for key in amended[:-_VERSIONS_KEPT]:
            self._studies.pop(key, None)

    def now_in(self, study: HasClock) -> datetime:
        """Return the time on a study's clock, from any row that has just been read with it."""
        return study.simulated_now or self.live_time()

    def study_time(self, db: Connection, study: Study) -> datetime:
        """Read the time on the study's clock: a rehearsal's simulated time, or else real time."""
        return self.now_in(studies.get(db, study.id))

    def close(self) -> None:
        """End the work in `on_close`, stop the watchdog, and close the pooled connections."""
        self.on_close.close()
        self._watchdog.stop()
        for engine in self._pools:
            engine.dispose()


def study_under(study: StoredStudy, stored: StoredProtocol) -> Study:
    """Build a `Study` from its row and one stored protocol version; fail if that is damaged."""
    try:
        protocol = read_document(stored.document, stored.format)
    except ValueError:
        raise StoreError(f"the stored protocol of study {study.id!r} is damaged") from None
    return Study(
        id=study.id,
        simulated=study.clock == "simulated",
        starts_at=study.starts_at,
        seed=study.seed,
        protocol_version=stored.version,
        protocol=protocol,
        learners=learners_of(study.id, protocol),
        all_rules=all_rules(protocol),
    )


def _stored_study(db: Connection, study_id: str) -> StoredStudy:
    """Return the study's row, or refuse the request if there is no such study."""
    stored = studies.find(db, study_id)
    if stored is None:
        raise NotFound("study_not_found", f"there is no study {study_id!r}")
    return stored
