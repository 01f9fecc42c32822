"""Check that each of a new protocol's models can be built: its terms, its size and its curve."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from app.trial.protocol.declaring import LARGE, MAX_WEIGHTS
from app.trial.protocol.factors import Factor
from app.trial.protocol.keys import is_for_learning
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.state_columns import KeysWithColumns
from app.trial.protocol.weak_priors import BLOCKS
from app.trial.states.design import states_in_term
from app.trial.states.state_rules import Category
from app.trial.wording import plain


@contextmanager
def within_component(component: str | None) -> Iterator[None]:
    """Put the path of a component, if one is given, before the key that a ValueError names."""
    try:
        yield
    except ValueError as error:
        if component is None:
            raise
        raise ValueError(f"components.{component}.{error}") from None


def check_written_terms(written: Protocol) -> None:
    """Raise ValueError for unknown, repeated or too many terms, of the study or of a component."""
    for block in BLOCKS:
        _check_terms(written, block)
        for name, component in written.components.items():
            if terms := component.overrides.get(block):
                with within_component(name):
                    _check_terms(written.replaced(**{block: terms}), block)


def check_models(protocol: Protocol) -> None:
    """Raise ValueError if a model's keys, as its component inherits them, do not work together."""
    for keys in protocol.learners:
        overlay = protocol.components.get(keys.component or "")
        has_its_own = overlay and any(map(is_for_learning, overlay.overrides))
        with within_component(keys.component if has_its_own else None):
            if keys.wear and not keys.learns_cost:
                raise ValueError('wear: it needs delayed_cost = "learned"')
            if keys.allocation.lower >= keys.allocation.upper:
                raise ValueError(
                    f"allocation: lower must be below upper, and with the study's keys they are "
                    f"{plain(keys.allocation.lower)} and {plain(keys.allocation.upper)}"
                )
            learned_factors = dict(protocol.declared_as_learned(keys.component))
            _check_weight_count(keys, learned_factors)
            _check_term_sizes(keys, learned_factors)


def _check_terms(protocol: KeysWithColumns, block: str) -> None:
    """Raise ValueError for unknown, repeated or too many terms in `baseline` or `advantage`."""
    seen: dict[tuple[str, ...], str] = {}  # the first term to give each product of columns
    state_names = protocol.state.keys() | protocol.indicators.keys()
    for term in getattr(protocol, block):
        names = states_in_term(term)
        shown = repr(term[:60])
        if len(names) > MAX_WEIGHTS or not set(names) <= state_names:
            raise ValueError(
                f"{block}: unknown term {shown}; a term is intercept, a name from `state`, "
                "or such names joined by ':'"
            )
        states = map(protocol.state_of, names)
        categories = [name for name in states if isinstance(protocol.state[name], Category)]
        if len(set(categories)) < len(categories):
            raise ValueError(f"{block}: {shown} has the same category twice")
        for column in protocol.columns_of(term):
            first = seen.setdefault(tuple(sorted(states_in_term(column))), term)
            if first != term:
                raise ValueError(f"{block}: {shown} is the same term as {first[:60]!r}")
        if len(seen) > MAX_WEIGHTS:
            raise ValueError(f"{block}: it makes over {MAX_WEIGHTS} weights, and that is the most")


def _check_weight_count(keys: ResolvedKeys, learned: dict[str, Factor]) -> None:
    """Raise ValueError if the terms and the learned factors make over `MAX_WEIGHTS` weights."""
    weights_per_advantage = 2 if keys.action_centering else 1
    weights = int(keys.learns_cost) + int(keys.wear is not None)  # each of the two adds a weight
    weights += len(keys.priors("baseline")) + weights_per_advantage * len(keys.priors("advantage"))
    if weights > MAX_WEIGHTS:
        raise ValueError(
            f"baseline, advantage: they make {weights} weights, and {MAX_WEIGHTS} is the most; "
            "with action centering, an advantage term takes two, and a category counts once "
            "for each value but the first"
        )
    sizes = {
        name: len(factor.shares)
        * (1 + sum(len(keys.columns_of(term)) for term in factor.moderators))
        for name, factor in learned.items()
    }
    excess = weights + sum(sizes.values()) - MAX_WEIGHTS
    if excess > 0:
        raise ValueError(
            f"factors: with them the model has {MAX_WEIGHTS + excess} weights, so cut {excess}. A "
            "learned factor takes its levels times one more than its moderators: "
            + ", ".join(f"{name} {size}" for name, size in sizes.items())
            + ". Drop a moderator or a level, or leave a factor fixed"
        )


def _check_term_sizes(keys: ResolvedKeys, learned: dict[str, Factor]) -> None:
    """Raise ValueError if the product of a term's or a moderator's states can exceed `LARGE`."""
    ranges = {name: keys.range_of(name) for name in (*keys.state, *keys.indicators)}
    blocks: dict[str, Iterable[str]] = {
        "baseline": keys.baseline,
        "advantage": keys.advantage,
    }
    blocks |= {f"factors.{name}.moderators": factor.moderators for name, factor in learned.items()}
    for key, terms in blocks.items():
        for term in terms:
            term_ranges = [ranges[name] for name in states_in_term(term)]
            if math.prod(max(-limits.min, limits.max, 1.0) for limits in term_ranges) > LARGE:
                raise ValueError(f"{key}: {term[:60]!r} can exceed {LARGE:,.0f}; rescale its state")
