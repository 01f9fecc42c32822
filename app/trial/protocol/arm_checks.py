"""Check that a new protocol's arms and stages can be drawn, and that they name what exists."""

import math
from collections.abc import Iterable

from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Condition
from app.trial.states.state_rules import Category
from app.trial.wording import plain

_LARGEST_BLOCK = 100  # people, in the smallest block that holds every arm in its share
_MOST_PATHWAYS = 64


def check_arms(written: Protocol) -> None:
    """Raise ValueError for unworkable arms, strata, stages or `only_in`.

    Call it before the protocol's pathways are used.
    """
    if written.arms:
        _check_shares(written, None, "arms")
    if written.stratify_by and not (written.arms or written.stages):
        raise ValueError("stratify_by: it needs `arms`")
    for name in written.stratify_by:
        if not isinstance(written.attributes.get(name), Category):
            raise ValueError(
                f'stratify_by: {name} must be a category, with `values` and from = "attribute"; '
                f"the attributes are: {plain(list(written.attributes))}"
            )
    for name, stage in written.stages.items():
        _check_shares(written, name, f"stages.{name}.arms")
        _check_names(written, stage.among or (), f"stages.{name}.among")
        for state, condition in stage.when.items():
            _check_condition(written, state, condition, f"stages.{name}.when.{state}")
    _check_pathway_count(written)
    for name, component in written.components.items():
        _check_names(written, component.only_in or (), f"components.{name}.only_in")
    for arm in written.arms:
        if not any(written.exists_in(arm, name) for name in written.components or [None]):
            raise ValueError(
                f"arms.{arm}: `only_in` leaves it no component; for an arm without messages, use "
                'send = "never"'
            )


def check_teaching(protocol: Protocol) -> None:
    """Raise ValueError if a component's policy learns, and no arm's decisions are learned from."""
    for keys in protocol.learners:
        is_taught = any(protocol.teaches(pathway, keys.component) for pathway in protocol.pathways)
        if keys.learns and not is_taught:
            where = f" in {keys.component}" if protocol.has_several_models else ""
            raise ValueError(f"arms: one of them learns{where}, and none has teaches = true")


def _check_shares(written: Protocol, stage: str | None, path: str) -> None:
    """Raise ValueError for a single arm, for no open one, or for too large a block."""
    if len(written.arms_of(stage)) < 2:
        raise ValueError(f"{path}: give two or more")
    shares = written.open_shares(stage)
    if not shares:
        raise ValueError(f"{path}: every arm is closed; one needs a share above 0")
    if sum(shares.values()) > _LARGEST_BLOCK:
        raise ValueError(
            f"{path}: the shares need a block of over {_LARGEST_BLOCK} people; use small numbers"
        )


def _check_names(written: Protocol, names: Iterable[str], path: str) -> None:
    """Raise ValueError unless each name is that of an arm which is drawn at enrolment."""
    for name in names:
        if name not in written.arms:
            known = f"those are {', '.join(written.arms)}" if written.arms else "it has none"
            raise ValueError(f"{path}: {name} is not among the study's own `arms`; {known}")


def _check_condition(written: Protocol, state: str, condition: Condition, path: str) -> None:
    """Raise ValueError unless the condition names a state, and some value of it could meet it."""
    rule = written.state.get(state)
    bounds = condition.at_least, condition.below
    if rule is None:
        raise ValueError(f"{path}: there is no such state or attribute")
    if (condition.equals is None) == (bounds == (None, None)):
        raise ValueError(f"{path}: give `is`, or else `below`, `at_least` or both")
    if isinstance(rule, Category):
        if condition.equals is None or plain(condition.equals) not in rule.values:
            raise ValueError(f"{path}: it is a category, so `is` must be {rule}")
    elif isinstance(condition.equals, str):
        raise ValueError(f"{path}.is: must be a number, written without quotes")
    elif bounds[0] is not None and bounds[1] is not None and bounds[0] >= bounds[1]:
        raise ValueError(f"{path}: `at_least` must be less than `below`")


def _check_pathway_count(written: Protocol) -> None:
    """Raise ValueError if the arms and the stages combine in too many ways."""
    count = sum(
        math.prod(1 + len(stage.arms) for stage in written.stages.values() if stage.takes(arm))
        for arm in written.arms or [None]
    )
    if count > _MOST_PATHWAYS:
        raise ValueError(
            f"stages: with the arms they make {count:,} pathways, and {_MOST_PATHWAYS} is the "
            "most; narrow a stage with `among`"
        )
