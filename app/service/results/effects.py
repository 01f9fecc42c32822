"""The causal effect of a message so far, as `analyze` would find it in an export."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field
from sqlalchemy import Connection

from app.analysis import outcome_checks
from app.analysis.excursion import Observations, excursion_effect_in_parts
from app.analysis.observations import SMALLEST_PROBABILITY
from app.analysis.outcome_checks import Responses
from app.bandit.model import Array
from app.postgres.engines import snapshot
from app.service.access.blinding import check_unblinded
from app.service.answers import Answer
from app.service.runtime import Runtime, Study
from app.store import results
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.id_ranges import id_ranges
from app.trial.errors import Conflict, Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category

VIEW_RESULTS_ACTION = "view_results"  # the staff log's name for a look at the results
_STEPS = 21  # at how many values of a continuous moderator the effect is given


class Effect(Answer):
    """An estimate of a message's effect, with its 95% confidence interval."""

    estimate: float
    standard_error: float
    ci_low: float
    ci_high: float
    p_value: float


class Moderated(Answer):
    """How a message's effect depends on a moderator."""

    moderator: str
    values: list[float] | list[str]
    effects: list[Effect] = Field(description="At each of the values.")
    p_value: float = Field(description="Of the test that the effect does not depend on it.")


class MissingShares(Answer):
    """The shares of the randomised points that have no reward, or none yet."""

    with_message: float | None
    without_message: float | None


class Effects(Answer):
    """The causal excursion effect of a message, from the trial's data so far."""

    component: str | None
    participants: int
    points: int
    marginal: Effect
    moderated: Moderated | None
    missing: MissingShares
    warnings: list[str] = Field(description="Signs that the effect may not be the message's.")


def moderators_of(protocol: Protocol) -> list[str]:
    """Return the names that may moderate the effect: the states, `day` and `time_of_day`.

    A state that has one of the last two names takes its place.
    """
    times = ["time_of_day"] if len(protocol.times_of_day) > 1 else []
    return list(dict.fromkeys([*protocol.state, "day", *times]))


def look_at_results(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    moderator: str | None,
    reason: str | None,
    component: str | None = None,
) -> Effects:
    """Estimate a message's effect for unblinded staff. The look is logged before it is shown."""
    check_unblinded(actor)
    study.protocol.schedule.check_component(component)
    allowed = moderators_of(study.protocol)
    if moderator is not None and moderator not in allowed:
        raise Invalid("invalid_input", f"moderator: must be one of {', '.join(allowed)}")
    with runtime.limits.exports.slot(), snapshot(runtime.jobs) as db:
        effects = effects_in(db, study, moderator, component or study.protocol.learning_component)
    with runtime.requests.begin() as db:
        subject = " ".join(filter(None, [component, moderator and f"by {moderator}"])) or None
        staff_actions.log(db, actor, VIEW_RESULTS_ACTION, study.id, subject, reason)
    return effects


def effects_in(
    db: Connection, study: Study, moderator: str | None, component: str | None
) -> Effects:
    """Estimate a component's average effect and, with a moderator, how it varies.

    Refuse with `not_estimable` if the data so far do not allow that.
    """
    numerator = results.mean_probability(db, study.id, SMALLEST_PROBABILITY, component)
    if numerator is None and study.protocol.keys_for(None, component).send == "always":
        raise Conflict(
            "not_estimable",
            "a message is always sent here, so there is no effect of sending one; to compare "
            "messages, use `rebandit analyze --factor` on an export",
        )
    if numerator is None:
        raise Conflict("not_estimable", "no randomised point has a reward yet")
    reader = _Reader(db, study, None, component)
    moderated = None
    try:
        (marginal,) = excursion_effect_in_parts(reader, numerator).effects
        if moderator:
            moderated = _moderated(_Reader(db, study, moderator, component), moderator, numerator)
    except Invalid as refusal:
        raise Conflict(refusal.code, f"too little is known yet: {refusal.detail}") from None
    missing = outcome_checks.missing_by_action(np.concatenate(reader.missing_tallies))
    responses = Responses(*results.responses(db, study.id, component))
    warnings = list(missing.warnings())
    if responses.need_a_message:
        warnings.append(outcome_checks.NEEDS_A_MESSAGE)
    return Effects.of(
        reader, marginal=marginal, moderated=moderated, missing=missing, warnings=warnings
    )


class _Reader:
    """Yields a study's usable rows, a range of participants at a time, and counts them."""

    def __init__(
        self, db: Connection, study: Study, moderator: str | None, component: str | None
    ) -> None:
        self.component = component
        self._schedule = study.protocol.schedule.only(component)
        self._db = db
        self._study = study
        self._moderator = moderator
        self._is_state = moderator in study.protocol.state
        rule = study.protocol.state.get(moderator or "")
        self.categories = rule.values if isinstance(rule, Category) else None
        if moderator == "time_of_day" and not self._is_state:
            self.categories = self._schedule.times_of_day
        self.participants = self.points = 0
        self.missing_tallies: list[Array] = []  # for each range, the missing rewards by action
        self.extremes: set[float] = set()  # each range's two lowest moderator values, and highest

    def __iter__(self) -> Iterator[Observations]:
        """Yield each range's randomised points that have a reward. The counts start again."""
        self.participants = self.points = 0
        self.missing_tallies = []
        for ids in id_ranges(self._db, self._study.id, self._study.protocol.last_index):
            rows = results.observations(
                self._db,
                ids,
                SMALLEST_PROBABILITY,
                self.component,
                self._moderator,
                self.categories,
            )
            table = np.array(list(map(tuple, rows)), float).reshape(-1, 6)
            people, rewards, actions, probabilities, *_ = table.T
            self.missing_tallies.append(
                outcome_checks.tallies_by_action(
                    people.astype(np.intp), rewards, actions, probabilities
                )
            )
            usable = table[~np.isnan(rewards)]
            if len(usable):
                people, rewards, actions, probabilities, indices, states = usable.T
                self.participants += len(np.unique(people))
                self.points += len(usable)
                terms = self._terms(indices, states)
                yield Observations(
                    people.astype(np.intp), rewards, actions, probabilities, terms, terms
                )

    def _terms(self, indices: Array, states: Array) -> dict[str, Array]:
        """Return the moderator's values, or an indicator for each category but the first."""
        if self._moderator is None:
            return {}
        days, positions = np.divmod(indices - 1, self._schedule.slots_per_day)
        if self.categories:
            if self._is_state:
                _require_known(self._moderator, states)
            names = (
                self.categories
                if self._is_state
                else [slot.time_of_day for slot in self._schedule.slots]
            )
            labels = np.array(names)[(states if self._is_state else positions).astype(np.intp)]
            return {name: 1.0 * (labels == name) for name in self.categories[1:]}
        values = states if self._is_state else days + 1
        _require_known(self._moderator, values)
        distinct = np.unique(values).tolist()
        self.extremes |= {*distinct[:2], distinct[-1]}
        return {self._moderator: values}


def _require_known(moderator: str, values: Array) -> None:
    """Refuse the estimate if some points have no value of the moderator."""
    if np.isnan(values).any():
        raise Conflict("not_estimable", f"some of this component's points lack {moderator}")


def _moderated(reader: _Reader, moderator: str, numerator: float) -> Moderated:
    """Estimate the effect at each value of the moderator, and test whether it depends on it."""
    fitted = excursion_effect_in_parts(reader, numerator).effects_fit
    values: list[float] | list[str]
    if len(reader.categories or ()) == 1:
        raise Conflict("not_estimable", "this component has only one time of day")
    if reader.categories:
        values = reader.categories
        contrasts = np.eye(len(reader.categories))
    else:
        seen = sorted(reader.extremes)
        values = np.linspace(seen[0], seen[-1], 2 if len(seen) == 2 else _STEPS).tolist()
        contrasts = np.column_stack([values, values])
    contrasts[:, 0] = 1.0
    slopes = fitted._replace(estimates=fitted.estimates[1:], covariance=fitted.covariance[1:, 1:])
    effects = [
        Effect.model_validate(fitted.combination(moderator, contrast)) for contrast in contrasts
    ]
    return Moderated(
        moderator=moderator, values=values, effects=effects, p_value=slopes.joint_p_value()
    )
