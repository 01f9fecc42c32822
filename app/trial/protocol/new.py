"""A protocol as users write it: completed, and checked as a whole. No stored one passes here."""

import math
from collections.abc import Collection
from typing import Annotated, Any, cast

from pydantic import AfterValidator, BeforeValidator

from app.trial.fields import parse_value
from app.trial.protocol.declaring import LARGE, MAX_WEIGHTS
from app.trial.protocol.keys import DESIGNS, Protocol
from app.trial.protocol.presets import recommended
from app.trial.protocol.storage import read_keys
from app.trial.states.design import factors
from app.trial.states.state_rules import TimeOfDay


def _completed_by_design(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    if (name := str(given.get("design", "miwaves"))) not in DESIGNS:
        raise ValueError(f"design: must be {' or '.join(DESIGNS)}")
    return DESIGNS[name].complete(given)


def _workable(written: Protocol) -> Protocol:
    """With what its preset fills in, and just as it will be read back."""
    times = written.times_of_day
    if len(set(times)) < len(times):
        raise ValueError("times_of_day: must not list a name twice")
    each = 2 if written.action_centering else 1
    weights = len(written.baseline) + each * len(written.advantage) + written.learns_cost
    if weights > MAX_WEIGHTS:
        raise ValueError(
            f"baseline, advantage: they make {weights} weights, and {MAX_WEIGHTS} is the most; "
            "with action centering, an advantage term takes two"
        )
    for name, rule in written.state.items():
        if isinstance(rule, TimeOfDay) and rule.name not in times:
            raise ValueError(f"state.{name}.is: must be one of {', '.join(times)}")
    _check_terms("baseline", list(written.baseline), written.state)
    _check_terms("advantage", list(written.advantage), written.state)
    protocol = read_keys(
        written.model_dump() if written.preset == "paper" else recommended(written)
    )
    if protocol.wear and not protocol.learns_cost:
        raise ValueError('wear: it needs delayed_cost = "learned"')
    _check_sizes(protocol)
    return protocol


NewProtocol = Annotated[Protocol, BeforeValidator(_completed_by_design), AfterValidator(_workable)]


def check_protocol(given: object, within: str = "") -> Protocol:
    return parse_value(NewProtocol, cast(Protocol, given), within)


def default_protocol() -> Protocol:
    return check_protocol({})


def _check_terms(key: str, terms: list[str], state: Collection[str]) -> None:
    seen: dict[tuple[str, ...], str] = {}
    for term in terms:
        names, shown = factors(term), repr(term[:60])
        if len(names) > MAX_WEIGHTS or not set(names) <= set(state):
            raise ValueError(
                f"{key}: unknown term {shown}; a term is intercept, a name from `state`, "
                "or such names joined by ':'"
            )
        if (first := seen.setdefault(tuple(sorted(names)), term)) != term:
            raise ValueError(f"{key}: {shown} is the same term as {first[:60]!r}")


def _check_sizes(protocol: Protocol) -> None:
    ranges = {name: protocol.range_of(name) for name in protocol.state}
    for key, terms in (("baseline", protocol.baseline), ("advantage", protocol.advantage)):
        for term in terms:
            if math.prod(max(-ranges[n].min, ranges[n].max, 1.0) for n in factors(term)) > LARGE:
                raise ValueError(f"{key}: {term[:60]!r} can exceed {LARGE:,.0f}; rescale its state")
