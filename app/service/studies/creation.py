"""Create a study."""

import secrets
from collections.abc import Callable
from datetime import datetime
from typing import Any, Self

from pydantic import Field, PrivateAttr, model_validator

from app import __version__
from app.service.learners import StudyLearner, learners_of, other_terms
from app.service.runtime import Runtime, Study, system_time
from app.service.studies.answers import Clock
from app.store import studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.learning import policies
from app.store.learning.policies import Policy
from app.store.studies import StoredProtocol, StoredStudy
from app.trial.assignment.review import design_notes
from app.trial.errors import Conflict
from app.trial.fields import Identifier, Input, Instant, Label, OptionalReason
from app.trial.learning.reward_model import RewardModel
from app.trial.protocol.new import NewProtocol, default_protocol
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.storage import CURRENT_FORMAT, document_of, protocol_hash


class NewStudy(Input):
    """A study to create."""

    id: Identifier
    clock: Clock = "live"
    starts_at: Instant | None = Field(default=None, description="Now, unless given.")
    seed: Label | None = Field(default=None, description="Random, unless given.")
    protocol: NewProtocol = Field(default_factory=default_protocol)
    reason: OptionalReason = None
    _written_keys: dict[str, Any] = PrivateAttr(default_factory=dict)

    @model_validator(mode="wrap")
    @classmethod
    def _remember_written_keys(cls, sent: Any, validate: Callable[[Any], Self]) -> Self:
        """Keep the protocol as it was written, since validation fills in all the other keys."""
        new = validate(sent)
        if isinstance(sent, dict) and isinstance(sent.get("protocol"), dict):
            new._written_keys = sent["protocol"]
        return new

    def notes(self) -> list[str]:
        """Return what is allowed in the protocol, but is probably a mistake."""
        return design_notes(self.protocol, self._written_keys)


def check_id_is_free(runtime: Runtime, study_id: str) -> None:
    """Refuse an id that a study has already."""
    if runtime.read(studies.find, study_id):
        raise _taken(study_id)


def _taken(study_id: str) -> Conflict:
    """Return the refusal of an id that a study has already."""
    return Conflict("study_exists", f"there is already a study {study_id!r}")


def create_study(runtime: Runtime, actor: Actor, new: NewStudy) -> Study:
    """Store the protocol as its version 1, and publish each model's prior as policy version 0."""
    starts_at = new.starts_at or runtime.live_time()
    protocol = new.protocol
    created_at = system_time()
    seed = new.seed or secrets.token_hex(32)
    study = StoredStudy(
        id=new.id,
        clock=new.clock,
        starts_at=starts_at,
        seed=seed,
        simulated_now=starts_at if new.clock == "simulated" else None,
        created_at=created_at,
        sealed_since=created_at,
    )
    with runtime.requests.begin() as db:
        if not studies.add(db, study, stored_protocol(protocol, 1)):
            raise _taken(new.id)
        for learner in learners_of(new.id, protocol).values():
            policies.add(db, seed, _prior_policy(learner, runtime.now_in(study)))
        staff_actions.log(db, actor, "create_study", new.id, reason=new.reason)
    return runtime.study(new.id)


def _prior_policy(learner: StudyLearner, now: datetime) -> Policy:
    """Return a learner's policy version 0, which has only the protocol's priors."""
    model = learner.model
    return Policy(
        **learner.key._asdict(),
        version=0,
        job_id=None,
        rewards_used=0,
        participants_used=0,
        population=model.prior,
        hyperparameters=model.initial,
        hyperparameter_fit=None,
        software_version=__version__,
        published_at=now,
        log_position=0,
        carryover=model.carryover_from(None, model.initial.noise_variance),
    )


def stored_protocol(protocol: Protocol, version: int) -> StoredProtocol:
    """Return the row under which a protocol is stored as this version."""
    document = document_of(protocol)
    terms = RewardModel(protocol).terms
    sha256 = protocol_hash(document)
    return StoredProtocol(version, document, CURRENT_FORMAT, sha256, terms, other_terms(protocol))
