"""One decision's inputs, and all that is stored of it. `batches` has the rules that join them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from app.trial.assignment.availability import DecisionRequest
from app.trial.assignment.batches import Assignments, Batch, assign_batch
from app.trial.assignment.draw import Draw, draw_for, uniform_for
from app.trial.assignment.levels import MESSAGE_KIND_FACTOR, Drawn
from app.trial.assignment.policies import Explanation
from app.trial.assignment.rules import Rules
from app.trial.learning.beliefs import Belief
from app.trial.participants.history import History
from app.trial.participants.pacing import Pacing
from app.trial.participants.situations import Situation


class DecisionInputs(NamedTuple):
    """All that one decision depends on, beside the rules and the policy's belief."""

    situation: Situation
    available: bool
    draw: Draw  # decides whether a message is sent
    day: int = 1
    further_draw: Callable[[str], float] = lambda _label: 0.0  # a uniform number for each label
    pacing: Pacing | None = None  # only for an available point under a budget

    @classmethod
    def of(
        cls,
        seed: str,
        who: str,
        rules: Rules,
        history: History,
        asking: DecisionRequest,
        situation: Situation,
        available: bool,
    ) -> "DecisionInputs":
        """Gather a request's inputs, with draws from the study's seed and the participant's id."""
        point = asking.point
        budget = rules.budget
        pacing = None
        if available and budget:
            pacing = history.pacing(point, asking.moment, budget, asking.points_left)
        return cls(
            situation=situation,
            available=available,
            draw=draw_for(seed, who, point.index),
            day=point.day,
            further_draw=partial(uniform_for, seed, who, point.index),
            pacing=pacing,
        )


class Assignment(NamedTuple):
    """What was decided at a point, and why. The fields are named as they are stored.

    The last five are those of an `Explanation`.
    """

    action: int
    fallback: bool
    warm_up: bool
    features: list[float]
    carryover_features: list[float] | None
    factors: dict[str, Drawn] | None
    message: str | None
    message_probability: float | None  # given that a message is sent
    message_draw: float | None
    probability: float
    advantage_mean: float | None
    advantage_variance: float | None
    delayed_effect: float | None
    wear_effect: float | None
    budget: Pacing | None


Features = tuple[list[float], list[float] | None]  # for the reward model, and for the carryover's


def assign(rules: Rules, belief: Belief, inputs: DecisionInputs) -> Assignment:
    """Make one decision: work out the probability, and draw the action and the levels."""
    assigned = assign_batch(rules, belief, as_batch([inputs]))
    (features,) = features_to_store(rules, assigned)
    return assignment_at(assigned, 0, features)


def as_batch(inputs: Sequence[DecisionInputs]) -> Batch:
    """Return the inputs of several decisions as one batch."""
    situations, available, draws, days, further_draws, pacings = zip(*inputs, strict=True)
    return Batch(
        situations=situations,
        available=available,
        uniforms=[draw.uniform for draw in draws],
        days=days,
        further_draw=lambda row, label: further_draws[row](label),
        pacings=pacings,
    )


def features_to_store(rules: Rules, assigned: Assignments) -> list[Features]:
    """Return each decision's features.

    The reward model's are empty if it does not learn from the decision, or lacks a state for it.
    An update then passes over the decision.
    """
    if assigned.terms is None or not rules.teaches:
        return [([], None) for _ in assigned.actions]
    size = rules.model.size
    rows = zip(assigned.features(rules).tolist(), assigned.terms.known.tolist(), strict=True)
    return [(row[:size] if is_known else [], row[size:] or None) for row, is_known in rows]


def assignment_at(assigned: Assignments, row: int, features: Features) -> Assignment:
    """Return all that is stored of one decision of a batch."""
    source = assigned.sources[row]
    drawn = dict(assigned.drawn.get(row, {}))
    kind = drawn.pop(MESSAGE_KIND_FACTOR, None)
    is_policys = source in ("policy", "levels_fallback")
    explanation = assigned.of_policy.explanation(row) if is_policys else Explanation()
    return Assignment(
        action=assigned.actions[row],
        fallback=source in ("fallback", "levels_fallback"),
        warm_up=source == "warm_up",
        features=features[0],
        carryover_features=features[1],
        factors=drawn or None,
        message=kind["level"] if kind else None,
        message_probability=kind["probability"] if kind else None,
        message_draw=kind["draw"] if kind else None,
        probability=assigned.probabilities[row],
        **explanation._asdict(),
    )
