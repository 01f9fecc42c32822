"""Take a decision's reward and outcomes at any time, apart from the reports; and correct them."""

from collections.abc import Iterable
from typing import Self

from pydantic import Field, model_validator
from sqlalchemy import Connection

from app.service.access.callers import Caller, Forbidden, Permission
from app.service.access.senders import Sender
from app.service.decisions.answers import Reward
from app.service.decisions.lookups import no_decision
from app.service.decisions.outcomes import in_force, new_outcome
from app.service.decisions.refusals import Disagreement, noticing_refusals
from app.service.decisions.reports import check_takes_data_of
from app.service.participants.locked import Locked
from app.service.participants.locking import lock
from app.service.runtime import Runtime, Stored
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.decisions import records, traces
from app.store.decisions.records import StoredReward
from app.store.participants import ParticipantKey
from app.trial.fields import Input, Measure, Prose
from app.trial.protocol import ranges
from app.trial.states.design import Outcomes


class NewReward(Input):
    reward: Measure | None = Field(default=None, description="In a correction, null retracts it.")
    outcomes: Outcomes = None
    correction: bool = Field(default=False, description="For a backend or staff: replace them.")
    reason: Prose | None = Field(default=None, description="Required with a correction.")

    @property
    def values(self) -> dict[str | None, float | None]:
        """By outcome, and under None the reward. Only a correction means anything by a null."""
        given = [(None, self.reward)] * ("reward" in self.model_fields_set)
        both = [*given, *(self.outcomes or {}).items()]
        return {name: value for name, value in both if self.correction or value is not None}

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not self.values:
            raise ValueError("reward: required, or `outcomes`; only a correction takes null")
        if self.correction and self.reason is None:
            raise ValueError("reason: required with a correction")
        return self


def submit_reward(runtime: Runtime, sender: Sender, index: int, new: NewReward) -> Stored[Reward]:
    """All that it brings is stored, or nothing."""
    with noticing_refusals(runtime, sender), runtime.decisions.begin() as db:
        key, caller = sender.admit(runtime, db)
        _check_allowed(caller, new)
        participant = lock(runtime, db, key, index, every_reward=new.correction)
        if index not in participant.history.actions:
            raise no_decision(index)
        created = _add(db, participant, index, new, caller.actor)
        return Stored(_answer(db, participant, index, new), created)


def retract_rewards(
    runtime: Runtime, actor: Actor, key: ParticipantKey, points: Iterable[int], reason: str
) -> int:
    """Those of a stretch of points, at one stroke. Returns how many there were."""
    retraction = NewReward(reward=None, correction=True, reason=reason)
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, key, every_reward=True)
        rewarded = sorted(traces.rewarded_points(db, key).intersection(points))
        return sum(_add(db, participant, index, retraction, actor) for index in rewarded)


def _add(db: Connection, participant: Locked, index: int, new: NewReward, actor: Actor) -> bool:
    """False if it only repeats what is stored."""
    study, key, history = participant.study, participant.key, participant.history
    earlier = {name: traces.revisions_of(db, key, index, name) for name in new.values}
    fresh = {
        name: value for name, value in new.values.items() if not _repeats(new, value, earlier[name])
    }
    if not fresh:
        return False
    protocol = history.keys_at(index)
    ranges.check_number(protocol, "reward", fresh.get(None), protocol.reward)
    named = {name: value for name, value in fresh.items() if name is not None}
    ranges.check_outcomes(protocol, named, "outcomes")
    for name in fresh:
        _check_open(db, participant, index, new, name, earlier[name])
    by = actor.name if new.correction else None
    reward = None
    if None in fresh:
        reward = StoredReward(
            key.study_id,
            key.participant_id,
            *history.add_reward(index, fresh[None]),
            participant.standing.log_position,
            revision=len(earlier[None]),
            sequence=next(participant.sequence),
            received_at=participant.now,
            corrected_by=by,
            reason=new.reason,
        )
    further = [
        new_outcome(participant, index, name, value, len(earlier[name]), by, new.reason)
        for name, value in named.items()
    ]
    records.add(db, study.seed, key, history.spread, reward=reward, further=further)
    for name in fresh if new.correction else ():
        # Without the values, which an erasure must be able to delete.
        details = {"index": index, "revision": len(earlier[name])} | (
            {"name": name} if name else {}
        )
        action = "correct_outcome" if name else "correct_reward"
        staff_actions.log(db, actor, action, *key, new.reason, details=details)
    return True


def _repeats(new: NewReward, value: float | None, earlier: traces.Revisions) -> bool:
    """A late repeat of the first value is neither refused nor taken because it was corrected."""
    if new.correction:
        return value == (earlier[-1].as_sent if earlier else None)
    return any(stored.as_sent == value for stored in earlier)


def _check_allowed(caller: Caller, new: NewReward) -> None:
    if new.correction and caller.role == "participant":
        raise Forbidden("forbidden", "only a backend or staff may correct a reward")
    if not new.correction and caller.role not in Permission.REPORT.value:
        raise Forbidden("forbidden", "staff may only send a reward as a correction, with a reason")


def _check_open(
    db: Connection,
    participant: Locked,
    index: int,
    new: NewReward,
    name: str | None,
    earlier: traces.Revisions,
) -> None:
    if earlier and new.correction:  # what is recorded can be corrected after a withdrawal
        participant.standing.study.check_open()
    elif not earlier or earlier[-1].as_sent is None:
        check_takes_data_of(db, participant, index)
        _check_has_come(participant, index)
    else:
        participant.standing.study.check_open()
        detail = (
            f"this decision already has another {f'outcome {name}' if name else 'reward'}; a "
            "backend or staff can replace it, with `correction: true` and a `reason`"
        )
        sent = new.model_dump(include={"reward", "outcomes"}, exclude_none=True)
        raise Disagreement("conflicting_reward", detail, {"index": index, **sent})


def _check_has_come(participant: Locked, index: int) -> None:
    """A point that was decided ahead has no outcome before its day."""
    if index > participant.standing.last_reported:
        point = participant.study.rules.schedule.point(index)
        participant.calendar.check_begun(point, participant.now)


def _answer(db: Connection, participant: Locked, index: int, new: NewReward) -> Reward:
    """With the reward that it sent, even if that has been corrected since; or else the newest."""
    stored = traces.rewards_of(db, participant.key, index)
    own = [one for one in stored if None in new.values and one.as_sent == new.reward] or stored
    further = traces.outcomes_of(db, participant.key, index) if new.outcomes else []
    newest = {f"outcomes.{one.name}": (one.value_sent, one.value) for one in further}
    clipped = {"reward": (own[-1].reward_sent, own[-1].reward)} | newest if own else newest
    return Reward(
        participant_id=participant.key.participant_id,
        index=index,
        reward=own[-1].reward if own else None,
        reward_sent=own[-1].as_sent if own else None,
        revision=own[-1].revision if own else 0,
        outcomes={name: v for name, v in in_force(further).items() if name in new.values},
        notes=[
            f"{name}: {sent:g} is out of range, so it counts as {used:g}."
            for name, (sent, used) in clipped.items()
            if sent is not None
        ],
    )
