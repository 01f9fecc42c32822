"""A protocol as users write it: completed, and checked as a whole. No stored one passes here."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, cast

from pydantic import AfterValidator, BaseModel, BeforeValidator

from app.trial.errors import Invalid
from app.trial.fields import parse_value
from app.trial.protocol import weak_priors
from app.trial.protocol.arm_checks import check_arms, check_teaching
from app.trial.protocol.declaring import LARGE, MAX_WEIGHTS
from app.trial.protocol.factor_checks import check_factors
from app.trial.protocol.factors import Factor
from app.trial.protocol.keys import DESIGNS
from app.trial.protocol.overlay_checks import check_overlays, learning_keys, with_components_times
from app.trial.protocol.overlays import Component
from app.trial.protocol.presets import recommended
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.stages import Stage
from app.trial.protocol.storage import read_keys
from app.trial.protocol.time_checks import check_days_are_reached, check_points, check_timing
from app.trial.states.design import states_in_term
from app.trial.states.state_rules import Category, TimeOfDay


def _completed_by_design(written: Any) -> Any:
    """Return unchecked keys, with what the design fixes and the times of day filled in."""
    if not isinstance(written, dict):
        return written
    name = str(written.get("design", "miwaves"))
    if name not in DESIGNS:
        raise ValueError(f"design: must be {' or '.join(DESIGNS)}")
    if not (isinstance(written.get("components"), dict) and written["components"]):
        no_times: dict[str, Any] = {"times_of_day": []} if written.get("triggered") is True else {}
        return no_times | DESIGNS[name].complete(written)
    keys = DESIGNS[name].complete({key: written[key] for key in written if key != "times_of_day"})
    return with_components_times(keys, written.get("times_of_day", keys.get("times_of_day")))


def _check_lengths(table: type[BaseModel], written: Any, path: str = "") -> None:
    """Refuse a list or table that is too long, before any work is done on its entries."""
    if not isinstance(written, dict):
        return
    for name, field in table.model_fields.items():
        value = written.get(name)
        limits = [bound.max_length for bound in field.metadata if hasattr(bound, "max_length")]
        if isinstance(value, list | dict) and limits and len(value) > limits[0]:
            raise ValueError(
                f"{path}{name}: may have at most {limits[0]} entries, not {len(value)}"
            )


def _complete_keys(written: Any) -> Any:
    """Prepare written keys for validation: fill in the design's keys, and any weak priors.

    A weak prior depends on the checked ranges, so the protocol is first checked with stand-ins.
    """
    _check_lengths(Protocol, written)
    if isinstance(written, dict) and isinstance(written.get("components"), dict):
        for name, component in written["components"].items():
            _check_lengths(Component, component, f"components.{name[:48]}.")
    if isinstance(written, dict) and isinstance(written.get("stages"), dict):
        for name, stage in written["stages"].items():
            _check_lengths(Stage, stage, f"stages.{name[:48]}.")
    keys = _completed_by_design(written)
    if not (isinstance(keys, dict) and keys.get("design") == "custom"):
        return keys
    for block in weak_priors.BLOCKS:
        if isinstance(keys.get(block), list | dict) and len(keys[block]) > MAX_WEIGHTS:
            raise ValueError(f"{block}: it makes over {MAX_WEIGHTS} weights, and that is the most")
    keys = weak_priors.with_terms_as_tables(keys)
    if not (terms := weak_priors.terms_without_priors(keys)):
        return keys
    provisional = weak_priors.with_priors(keys, dict.fromkeys(terms, weak_priors.STAND_IN))
    try:
        learner = parse_value(_WorkableProtocol, cast(Protocol, provisional), "").keys_for()
    except Invalid:
        return provisional  # the validation that follows refuses it for the same cause
    priors = {(block, term): weak_priors.weak_prior(learner, block, term) for block, term in terms}
    return weak_priors.with_priors(keys, priors)


def _check_as_a_whole(written: Protocol) -> Protocol:
    """Check that the keys work together, and return the protocol with its preset filled in.

    The result is just as it will be read back from storage.
    """
    check_points(written)
    times = written.times_of_day
    if len(set(times)) < len(times):
        raise ValueError("times_of_day: must not list a name twice")
    for name, rule in written.state.items():
        if isinstance(rule, TimeOfDay) and rule.name not in times:
            raise ValueError(
                f"state.{name}.is: must be one of {', '.join(times) or 'times_of_day'}"
            )
    if taken := written.state.keys() & written.indicators.keys():
        raise ValueError(f"state.{min(taken)}: that is the name of a category's column")
    _check_terms(written, "baseline")
    _check_terms(written, "advantage")
    check_arms(written)
    check_overlays(written)
    check_timing(written)
    filled = learning_keys(written)
    learner = written.keys_for(None, filled["learning_component"])
    keys = written.model_dump() if written.preset == "paper" else recommended(written, learner)
    protocol = read_keys(keys | filled)
    check_teaching(protocol)
    if protocol.wear and not protocol.learns_cost:
        raise ValueError('wear: it needs delayed_cost = "learned"')
    check_factors(protocol)
    learned_factors = dict(protocol.declared_as_learned())
    _check_weight_count(protocol.keys_for(), learned_factors)
    _check_term_sizes(protocol.keys_for(), learned_factors)
    return protocol


def _check_as_new(protocol: Protocol) -> Protocol:
    """Check what only a new study must keep to, since a live one may be cut short."""
    check_days_are_reached(protocol)
    return protocol


_WorkableProtocol = Annotated[
    Protocol, BeforeValidator(_complete_keys), AfterValidator(_check_as_a_whole)
]
NewProtocol = Annotated[_WorkableProtocol, AfterValidator(_check_as_new)]


def check_protocol(written: object, within: str = "") -> Protocol:
    """Return the complete protocol that these keys give, or raise a refusal that says why not.

    `within` is put before the names of the keys in a refusal.
    """
    return parse_value(NewProtocol, cast(Protocol, written), within)


def check_amended_protocol(written: object) -> Protocol:
    """Do as `check_protocol` does, for all the keys of a live study after an amendment."""
    return parse_value(_WorkableProtocol, cast(Protocol, written), "changes")


def default_protocol() -> Protocol:
    """Return the protocol with every key left out, which is the MiWaves paper's."""
    return check_protocol({})


def _check_terms(protocol: Protocol, block: str) -> None:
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
