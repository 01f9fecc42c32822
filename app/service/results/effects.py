"""The causal effect of a message so far, as `analyze` would find it in an export."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field
from sqlalchemy import Connection

from app.analysis import outcome_checks
from app.analysis.excursion import Observations, excursion_effect_in_parts
from app.analysis.observations import SMALLEST_PROBABILITY
from app.analysis.outcome_checks import Missing, Responses
from app.bandit.model import Array
from app.service.answers import Answer
from app.service.results.no_estimate import ONLY_AFTER_A_MESSAGE, NoEstimate, too_early
from app.service.results.topics import Topic, keys_in_each_arm
from app.service.runtime import Study
from app.store import results
from app.store.id_ranges import id_ranges
from app.trial.errors import Conflict, Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category, TimeOfDay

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
    """The shares of the randomised points whose time has come, and that have no outcome yet."""

    with_message: float | None
    without_message: float | None


class MessageEffect(Answer):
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


def effect_in(
    db: Connection, study: Study, topic: Topic, moderator: str | None
) -> tuple[MessageEffect | NoEstimate, NoEstimate | None]:
    """Estimate a message's average effect and, with a moderator, how it varies.

    Return the effect or why there is none, and why it lacks the moderator if it does.
    """
    component, outcome = topic
    numerator = results.mean_probability(db, study.id, SMALLEST_PROBABILITY, component, outcome)
    if numerator is None:
        return _why_no_points(study.protocol, topic), None
    reader = _Reader(db, study, None, topic)
    responses = Responses(*results.responses(db, study.id, component, outcome=outcome))
    try:
        (marginal,) = excursion_effect_in_parts(reader, numerator).effects
    except Invalid as refusal:
        if reader.missing.without_message == 1 and responses.need_a_message:
            return ONLY_AFTER_A_MESSAGE, None
        return _early(study.protocol, topic, refusal.detail), None
    moderated = why_not = None
    if moderator:
        try:
            _require_variation(study.protocol, component, moderator)
            moderated = _moderated(_Reader(db, study, moderator, topic), moderator, numerator)
        except Conflict as refusal:
            why_not = NoEstimate(reason=refusal.detail, more_data_helps=False)
        except Invalid as refusal:
            why_not = _early(study.protocol, topic, refusal.detail)
    missing = reader.missing
    warnings = list(missing.warnings())
    if responses.need_a_message:
        warnings.append(outcome_checks.NEEDS_A_MESSAGE)
    effect = MessageEffect.of(
        reader, marginal=marginal, moderated=moderated, missing=missing, warnings=warnings
    )
    return effect, why_not


def _why_no_points(protocol: Protocol, topic: Topic) -> NoEstimate:
    """Say why no randomised point has the outcome: it is too early, or nothing is randomised."""
    keys_by_arm = keys_in_each_arm(protocol, topic.component)
    if any(keys.randomises for keys in keys_by_arm):
        outcome = f"the outcome {topic.outcome}" if topic.outcome else "a reward"
        return NoEstimate(reason=f"no randomised point has {outcome} yet", more_data_helps=True)
    sending = {keys.can_send for keys in keys_by_arm}
    cause = "each arm either always sends a message or never does"
    if len(sending) == 1:
        cause = f"a message is {'always' if True in sending else 'never'} sent here"
    return NoEstimate(
        reason=f"{cause}, so there is no effect of sending one at a point", more_data_helps=False
    )


def _early(protocol: Protocol, topic: Topic, cause: str) -> NoEstimate:
    """Say that the data are too few. More will come only if some arm still randomises."""
    if any(keys.randomises for keys in keys_in_each_arm(protocol, topic.component)):
        return too_early(cause)
    return NoEstimate(reason=f"sending is no longer randomised, and {cause}", more_data_helps=False)


def _require_variation(protocol: Protocol, component: str | None, moderator: str) -> None:
    """Refuse a moderator that the design gives one value at all of the component's points."""
    rule = protocol.state.get(moderator)
    is_time = isinstance(rule, TimeOfDay) if rule else moderator == "time_of_day"
    if is_time and len(protocol.schedule.only(component).times_of_day) == 1:
        raise Conflict("not_estimable", "this component has only one time of day")
    if moderator == "day" and not rule and protocol.days == 1:
        raise Conflict("not_estimable", "the study has only one day")


class _Reader:
    """Yields a study's usable rows, a range of participants at a time, and counts them."""

    def __init__(self, db: Connection, study: Study, moderator: str | None, topic: Topic) -> None:
        self.component, self._outcome = topic
        self._schedule = study.protocol.schedule.only(self.component)
        self._db = db
        self._study = study
        self._moderator = moderator
        self._is_state = moderator in study.protocol.state
        rule = study.protocol.state.get(moderator or "")
        self.categories = rule.values if isinstance(rule, Category) else None
        if moderator == "time_of_day" and not self._is_state:
            self.categories = self._schedule.times_of_day
        self.participants = self.points = 0
        self._missing_tallies: list[Array] = []  # for each range, the missing outcomes by action
        self.extremes: set[float] = set()  # each range's two lowest moderator values, and highest

    @property
    def missing(self) -> Missing:
        """The shares of missing outcomes, among the rows of the latest pass."""
        return outcome_checks.missing_by_action(np.concatenate(self._missing_tallies))

    def __iter__(self) -> Iterator[Observations]:
        """Yield each range's randomised points that have the outcome. The counts start again."""
        self.participants = self.points = 0
        self._missing_tallies = []
        for ids in id_ranges(self._db, self._study.id, self._study.protocol.last_index):
            rows = results.observations(
                self._db,
                ids,
                SMALLEST_PROBABILITY,
                self.component,
                self._outcome,
                self._moderator,
                self.categories,
            )
            table = np.array(list(map(tuple, rows)), float).reshape(-1, 6)
            people, outcomes, actions, probabilities, *_ = table.T
            self._missing_tallies.append(
                outcome_checks.tallies_by_action(
                    people.astype(np.intp), outcomes, actions, probabilities
                )
            )
            usable = table[~np.isnan(outcomes)]
            if len(usable):
                people, outcomes, actions, probabilities, indices, states = usable.T
                self.participants += len(np.unique(people))
                self.points += len(usable)
                terms = self._terms(indices, states)
                yield Observations(
                    people.astype(np.intp), outcomes, actions, probabilities, terms, terms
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
        raise Conflict("not_estimable", f"{moderator} has only one value")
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
