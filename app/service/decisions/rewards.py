"""Take a decision's reward and outcomes at any time, apart from the reports; and correct them."""

from collections.abc import Iterable
from typing import Self

from pydantic import Field, model_validator
from sqlalchemy import Connection

from app.service.access.callers import Caller, Forbidden, Permission
from app.service.access.senders import Sender
from app.service.decisions.answers import Reward
from app.service.decisions.lookups import no_decision
from app.service.decisions.outcomes import current_values, new_outcome
from app.service.decisions.refusals import Disagreement, noticing_refusals
from app.service.decisions.reports import check_takes_data_of
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.runtime import Runtime, StoreResult
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.decisions import records, traces
from app.store.decisions.records import StoredReward
from app.store.participants import ParticipantKey
from app.trial.fields import Input, Measure, Prose
from app.trial.protocol import ranges
from app.trial.states.design import Outcomes
from app.trial.wording import plain


class NewReward(Input):
    """A decision's reward or further outcomes, or a correction of them."""

    reward: Measure | None = Field(default=None, description="In a correction, null retracts it.")
    outcomes: Outcomes = None
    correction: bool = Field(default=False, description="For a backend or staff: replace them.")
    reason: Prose | None = Field(default=None, description="Required with a correction.")

    @property
    def values(self) -> dict[str | None, float | None]:
        """The values that were sent, by outcome; the reward is under the key None.

        A null is left out, except in a correction, where it retracts a value.
        """
        sent: list[tuple[str | None, float | None]] = []
        if "reward" in self.model_fields_set:
            sent.append((None, self.reward))
        sent.extend((self.outcomes or {}).items())
        return {name: value for name, value in sent if self.correction or value is not None}

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        """Refuse a request that has no value, and a correction that has no reason."""
        if not self.values:
            raise ValueError("reward: required, or `outcomes`; only a correction takes null")
        if self.correction and self.reason is None:
            raise ValueError("reason: required with a correction")
        return self


def submit_reward(
    runtime: Runtime, sender: Sender, index: int, new: NewReward
) -> StoreResult[Reward]:
    """Store or correct a decision's reward and outcomes: all that were sent, or none."""
    with noticing_refusals(runtime, sender), runtime.decisions.begin() as db:
        key, caller = sender.admit(runtime, db)
        _check_allowed(caller, new)
        participant = lock(runtime, db, key, index, every_reward=new.correction)
        if index not in participant.history.actions:
            raise no_decision(index)
        created = _store_values(db, participant, index, new, caller.actor)
        return StoreResult(_answer(db, participant, index, new), created)


def add_first_reward(
    db: Connection, participant: LockedParticipant, index: int, reward: float
) -> None:
    """Store the reward of a point that has had none, for a participant who is locked at it."""
    _store_values(db, participant, index, NewReward(reward=reward), Actor("the service"))


def retract_rewards(
    runtime: Runtime, actor: Actor, key: ParticipantKey, points: Iterable[int], reason: str
) -> int:
    """Retract the rewards of these points in one transaction, and return how many there were."""
    retraction = NewReward(reward=None, correction=True, reason=reason)
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, key, every_reward=True)
        rewarded = sorted(traces.rewarded_points(db, key).intersection(points))
        return sum(_store_values(db, participant, index, retraction, actor) for index in rewarded)


def _store_values(
    db: Connection, participant: LockedParticipant, index: int, new: NewReward, actor: Actor
) -> bool:
    """Check and store the request's new values; return False if it only repeats what is stored."""
    study = participant.study
    key = participant.key
    history = participant.history
    revisions = {name: traces.revisions_of(db, key, index, name) for name in new.values}
    new_values = {
        name: value
        for name, value in new.values.items()
        if not _is_repeat(new, value, revisions[name])
    }
    if not new_values:
        return False
    keys = history.keys_at(index)
    ranges.check_number(keys, "reward", new_values.get(None), keys.reward)
    outcome_values = {name: value for name, value in new_values.items() if name is not None}
    ranges.check_outcomes(keys, outcome_values, "outcomes")
    for name in new_values:
        _check_may_store(db, participant, index, new, name, revisions[name])
    corrected_by = actor.name if new.correction else None
    reward = None
    if None in new_values:
        revision = len(revisions[None])
        reward = new_reward(
            participant, index, new_values[None], revision, corrected_by, new.reason
        )
    outcomes = [
        new_outcome(participant, index, name, value, len(revisions[name]), corrected_by, new.reason)
        for name, value in outcome_values.items()
    ]
    records.add(db, study.seed, key, history, reward=reward, further=outcomes)
    if new.correction:
        for name in new_values:
            action, details = correction_entry(index, len(revisions[name]), name)
            staff_actions.log(db, actor, action, *key, new.reason, details=details)
    return True


def new_reward(
    participant: LockedParticipant,
    index: int,
    sent: float | None,
    revision: int,
    corrected_by: str | None,
    reason: str | None,
) -> StoredReward:
    """Add a reward to the participant's history, and return its row, which is not yet stored."""
    return StoredReward(
        participant.key.study_id,
        participant.key.participant_id,
        *participant.history.add_reward(index, sent),
        participant.row.log_position,
        revision=revision,
        sequence=next(participant.sequence),
        received_at=participant.now,
        corrected_by=corrected_by,
        reason=reason,
    )


def correction_entry(index: int, revision: int, name: str | None) -> tuple[str, dict[str, object]]:
    """Return the action and the details that log a correction of an outcome, or of the reward."""
    # Without the values, which an erasure must be able to delete.
    details: dict[str, object] = {"index": index, "revision": revision}
    return ("correct_outcome", details | {"name": name}) if name else ("correct_reward", details)


def _is_repeat(new: NewReward, value: float | None, earlier: traces.Revisions) -> bool:
    """Return whether the value is already stored: as the newest revision, if it is a correction.

    Otherwise any revision counts, so a late repeat of a value that has since been corrected is
    neither refused nor stored again.
    """
    if new.correction:
        return value == (earlier[-1].as_sent if earlier else None)
    return any(stored.as_sent == value for stored in earlier)


def _check_allowed(caller: Caller, new: NewReward) -> None:
    """Refuse a correction from a participant's token, and anything but a correction from staff."""
    if new.correction and caller.role == "participant":
        raise Forbidden("forbidden", "only a backend or staff may correct a reward")
    if not new.correction and caller.role not in Permission.REPORT.value:
        raise Forbidden("forbidden", "staff may only send a reward as a correction, with a reason")


def _check_may_store(
    db: Connection,
    participant: LockedParticipant,
    index: int,
    new: NewReward,
    name: str | None,
    earlier: traces.Revisions,
) -> None:
    """Refuse a new value for the named outcome, or with None the reward, if it may not be stored.

    Only a correction may replace a value that stands.
    """
    if earlier and new.correction:  # what is recorded can be corrected after a withdrawal
        participant.row.study.check_open()
    elif not earlier or earlier[-1].as_sent is None:
        check_takes_data_of(db, participant, index)
        _check_has_come(participant, index)
    else:
        participant.row.study.check_open()
        label = f"outcome {name}" if name else "reward"
        detail = (
            f"this decision already has another {label}; a "
            "backend or staff can replace it, with `correction: true` and a `reason`"
        )
        sent = new.model_dump(include={"reward", "outcomes"}, exclude_none=True)
        raise Disagreement("conflicting_reward", detail, {"index": index, **sent})


def _check_has_come(participant: LockedParticipant, index: int) -> None:
    """Refuse an outcome for a point that was decided ahead, if its day has not begun."""
    if index > participant.row.last_reported:
        point = participant.study.rules.schedule.point(index)
        participant.calendar.check_begun(point, participant.now)


def _answer(db: Connection, participant: LockedParticipant, index: int, new: NewReward) -> Reward:
    """Return the answer to a request that has been stored, with notes on what was clipped.

    It has the reward that was sent, even if that has been corrected since; or else the newest.
    """
    stored = traces.rewards_of(db, participant.key, index)
    matching = [row for row in stored if None in new.values and row.as_sent == new.reward]
    revisions = matching or stored
    reward = revisions[-1] if revisions else None
    outcomes = traces.outcomes_of(db, participant.key, index) if new.outcomes else []
    # The first of each pair is None unless the value was clipped.
    sent_and_used = {"reward": (reward.reward_sent, reward.reward)} if reward else {}
    for outcome in outcomes:
        sent_and_used[f"outcomes.{outcome.name}"] = (outcome.value_sent, outcome.value)
    return Reward(
        participant_id=participant.key.participant_id,
        index=index,
        reward=reward.reward if reward else None,
        reward_sent=reward.as_sent if reward else None,
        revision=reward.revision if reward else 0,
        outcomes={
            name: value for name, value in current_values(outcomes).items() if name in new.values
        },
        notes=[
            f"{name}: {plain(sent)} is out of range, so it counts as {plain(used)}."
            for name, (sent, used) in sent_and_used.items()
            if sent is not None
        ],
    )
