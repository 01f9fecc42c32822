"""The ways in which a policy may personalise: between people, and by each state."""

from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from app.bandit.model import Array
from app.trial.learning.reward_model import RewardModel
from app.trial.participants.situations import Situation
from app.trial.states.design import states_in_term
from app.trial.states.state_rules import Category


class Contrast(NamedTuple):
    """What the probabilities may differ by."""

    state: str | None  # None for the differences between people


BETWEEN_PEOPLE = Contrast(None)


def states_in_advantage(model: RewardModel) -> list[str]:
    """Return the states that some term of the advantage uses, in the protocol's order."""
    keys = model.keys
    columns = {column for term in keys.priors("advantage") for column in states_in_term(term)}
    used = {keys.indicators[name][0] if name in keys.indicators else name for name in columns}
    return [name for name in keys.state if name in used]


def advantage_at_average(model: RewardModel, situations: Sequence[Situation], state: str) -> Array:
    """Return the advantage's terms in these situations, with one state held at its average.

    That goes for every term that has the state, products too. A category's average is the mix of
    its values.
    """
    values = [situation.state[state] for situation in situations]
    if isinstance(model.keys.state[state], Category):
        shares = {value: count / len(values) for value, count in Counter(values).items()}
    else:
        shares = {fmean(map(float, values)): 1.0}

    def advantage_at(value: float | str) -> Array:
        held = [each._replace(state={**each.state, state: value}) for each in situations]
        return model.terms_of(held).advantage

    first, *others = (share * advantage_at(value) for value, share in shares.items())
    return sum(others, first)
