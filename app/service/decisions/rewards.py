"""Take a decision's reward at any time, apart from the reports, and correct it."""

from typing import Self

from pydantic import Field, model_validator

from app.service.access.callers import Caller, Forbidden, Permission
from app.service.access.senders import Sender
from app.service.decisions.answers import Reward
from app.service.decisions.lookups import no_decision
from app.service.decisions.refusals import Disagreement, noticing_refusals
from app.service.participants.locking import Locked, lock
from app.service.runtime import Runtime, Stored
from app.store.audit import staff_actions
from app.store.decisions import records, traces
from app.store.decisions.records import StoredReward
from app.trial.fields import Input, Prose
from app.trial.protocol import ranges


class NewReward(Input):
    reward: float
    correction: bool = Field(default=False, description="For a backend or staff: replace it.")
    reason: Prose | None = Field(default=None, description="Required with a correction.")

    @model_validator(mode="after")
    def _justified(self) -> Self:
        if self.correction and self.reason is None:
            raise ValueError("reason: required with a correction")
        return self


def submit_reward(runtime: Runtime, sender: Sender, index: int, new: NewReward) -> Stored[Reward]:
    with noticing_refusals(runtime, sender), runtime.decisions.begin() as db:
        key, caller = sender.admit(runtime, db)
        _check_allowed(caller, new)
        participant = lock(runtime, db, key, index, every_reward=new.correction)
        study, history = participant.study, participant.history
        if index not in history.actions:
            raise no_decision(index)
        earlier = traces.rewards_of(db, key, index)
        # A late repeat of the first value must not be refused because it was corrected since.
        for stored in earlier[-1:] if new.correction else reversed(earlier):
            if stored.as_sent == new.reward:
                return Stored(_answer(stored), created=False)
        ranges.check_number(study.protocol, "reward", new.reward, study.protocol.reward)
        _check_open(participant, index, new, earlier)
        reward = StoredReward(
            study.id,
            key.participant_id,
            *history.add_reward(index, new.reward),
            participant.standing.log_position,
            revision=len(earlier),
            sequence=next(participant.sequence),
            received_at=participant.now,
            corrected_by=caller.actor.name if new.correction else None,
            reason=new.reason,
        )
        records.add(db, study.seed, key, history.spread, reward=reward)
        if new.correction:  # without the values, which an erasure must be able to delete
            details = {"index": index, "revision": reward.revision}
            staff_actions.log(db, caller.actor, "correct_reward", *key, new.reason, details=details)
    return Stored(_answer(reward), created=True)


def _check_allowed(caller: Caller, new: NewReward) -> None:
    if new.correction and caller.role == "participant":
        raise Forbidden("forbidden", "only a backend or staff may correct a reward")
    if not new.correction and caller.role not in Permission.REPORT.value:
        raise Forbidden("forbidden", "staff may only send a reward as a correction, with a reason")


def _check_open(
    participant: Locked, index: int, new: NewReward, earlier: list[StoredReward]
) -> None:
    if not earlier:
        participant.check_taking_records()
        return
    participant.standing.study.check_open()  # what is recorded can be corrected after a withdrawal
    if not new.correction:
        detail = (
            "this decision already has another reward; a backend or staff can replace it, "
            "with `correction: true` and a `reason`"
        )
        raise Disagreement("conflicting_reward", detail, {"index": index, "reward": new.reward})


def _answer(stored: StoredReward) -> Reward:
    clipped = f"reward: {stored.as_sent:g} is out of range, so it counts as {stored.reward:g}."
    notes = [] if stored.reward_sent is None else [clipped]
    return Reward.of(stored, reward_sent=stored.as_sent, notes=notes)
