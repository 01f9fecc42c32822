"""A protocol as users write it: completed, and checked as a whole. No stored one passes here."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, cast

from pydantic import AfterValidator, BaseModel, BeforeValidator

from app.trial.errors import Invalid
from app.trial.fields import parse_value
from app.trial.protocol import weak_priors
from app.trial.protocol.declaring import LARGE, MAX_WEIGHTS
from app.trial.protocol.factor_checks import check_factors
from app.trial.protocol.factors import Factor
from app.trial.protocol.keys import DESIGNS
from app.trial.protocol.overlay_checks import check_overlays, completed, with_components_times
from app.trial.protocol.overlays import Component
from app.trial.protocol.presets import recommended
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.storage import read_keys
from app.trial.protocol.time_checks import check_points, check_time
from app.trial.states.design import factors
from app.trial.states.state_rules import Category, TimeOfDay


def _completed_by_design(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    if (name := str(given.get("design", "miwaves"))) not in DESIGNS:
        raise ValueError(f"design: must be {' or '.join(DESIGNS)}")
    if not (isinstance(given.get("components"), dict) and given["components"]):
        no_times: dict[str, Any] = {"times_of_day": []} if given.get("triggered") is True else {}
        return no_times | DESIGNS[name].complete(given)
    keys = DESIGNS[name].complete({key: given[key] for key in given if key != "times_of_day"})
    return with_components_times(keys, given.get("times_of_day", keys.get("times_of_day")))


def _check_lengths(table: type[BaseModel], given: Any, path: str = "") -> None:
    """Refuse a list or table that is too long, before any work is done on its entries."""
    for name, field in table.model_fields.items() if isinstance(given, dict) else ():
        limits = [bound.max_length for bound in field.metadata if hasattr(bound, "max_length")]
        if isinstance(value := given.get(name), list | dict) and limits and len(value) > limits[0]:
            raise ValueError(
                f"{path}{name}: may have at most {limits[0]} entries, not {len(value)}"
            )


def _completed(given: Any) -> Any:
    _check_lengths(Protocol, given)
    if isinstance(given, dict) and isinstance(given.get("components"), dict):
        for name, component in given["components"].items():
            _check_lengths(Component, component, f"components.{name[:48]}.")
    keys = _completed_by_design(given)
    if not (isinstance(keys, dict) and keys.get("design") == "custom"):
        return keys
    for block in weak_priors.BLOCKS:
        if isinstance(keys.get(block), list | dict) and len(keys[block]) > MAX_WEIGHTS:
            raise ValueError(f"{block}: it makes over {MAX_WEIGHTS} weights, and that is the most")
    keys = weak_priors.with_terms_as_tables(keys)
    if not (terms := weak_priors.terms_without_priors(keys)):
        return keys
    standing_in = weak_priors.with_priors(keys, dict.fromkeys(terms, weak_priors.STAND_IN))
    try:
        learner = check_protocol(standing_in).keys_for()
    except Invalid:
        return standing_in  # which is then refused for the same cause
    return weak_priors.with_priors(keys, {at: weak_priors.weak_prior(learner, *at) for at in terms})


def _workable(written: Protocol) -> Protocol:
    """With what its preset fills in, and just as it will be read back."""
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
    check_overlays(written)
    check_time(written)
    filled = completed(written)
    learner = written.keys_for(None, filled["learning_component"])
    keys = written.model_dump() if written.preset == "paper" else recommended(written, learner)
    protocol = read_keys(keys | filled)
    if protocol.wear and not protocol.learns_cost:
        raise ValueError('wear: it needs delayed_cost = "learned"')
    check_factors(protocol)
    _check_sizes(protocol.keys_for(), dict(protocol.declared_as_learned()))
    return protocol


NewProtocol = Annotated[Protocol, BeforeValidator(_completed), AfterValidator(_workable)]


def check_protocol(given: object, within: str = "") -> Protocol:
    return parse_value(NewProtocol, cast(Protocol, given), within)


def default_protocol() -> Protocol:
    return check_protocol({})


def _check_terms(protocol: Protocol, key: str) -> None:
    seen: dict[tuple[str, ...], str] = {}
    known = protocol.state.keys() | protocol.indicators.keys()
    for term in getattr(protocol, key):
        names, shown = factors(term), repr(term[:60])
        if len(names) > MAX_WEIGHTS or not set(names) <= known:
            raise ValueError(
                f"{key}: unknown term {shown}; a term is intercept, a name from `state`, "
                "or such names joined by ':'"
            )
        states = list(map(protocol.state_of, names))
        if any(states.count(n) > 1 for n in states if isinstance(protocol.state[n], Category)):
            raise ValueError(f"{key}: {shown} has the same category twice")
        for column in protocol.columns_of(term):
            if (first := seen.setdefault(tuple(sorted(factors(column))), term)) != term:
                raise ValueError(f"{key}: {shown} is the same term as {first[:60]!r}")
        if len(seen) > MAX_WEIGHTS:
            raise ValueError(f"{key}: it makes over {MAX_WEIGHTS} weights, and that is the most")


def _check_sizes(keys: ResolvedKeys, learned: dict[str, Factor]) -> None:
    each = 2 if keys.action_centering else 1
    weights = keys.learns_cost + bool(keys.wear)
    weights += len(keys.priors("baseline")) + each * len(keys.priors("advantage"))
    if weights > MAX_WEIGHTS:
        raise ValueError(
            f"baseline, advantage: they make {weights} weights, and {MAX_WEIGHTS} is the most; "
            "with action centering, an advantage term takes two, and a category counts once "
            "for each value but the first"
        )
    sizes = {
        name: len(own.shares) * (1 + sum(len(keys.columns_of(t)) for t in own.moderators))
        for name, own in learned.items()
    }
    if (excess := weights + sum(sizes.values()) - MAX_WEIGHTS) > 0:
        raise ValueError(
            f"factors: with them the model has {MAX_WEIGHTS + excess} weights, so cut {excess}. A "
            "learned factor takes its levels times one more than its moderators: "
            + ", ".join(f"{name} {size}" for name, size in sizes.items())
            + ". Drop a moderator or a level, or leave a factor fixed"
        )
    ranges = {name: keys.range_of(name) for name in (*keys.state, *keys.indicators)}
    blocks: dict[str, Iterable[str]] = {
        "baseline": keys.baseline,
        "advantage": keys.advantage,
    }
    blocks |= {f"factors.{name}.moderators": own.moderators for name, own in learned.items()}
    for key, terms in blocks.items():
        for term in terms:
            if math.prod(max(-ranges[n].min, ranges[n].max, 1.0) for n in factors(term)) > LARGE:
                raise ValueError(f"{key}: {term[:60]!r} can exceed {LARGE:,.0f}; rescale its state")
