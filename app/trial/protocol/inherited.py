"""Two versions of a protocol, with the inherited value wherever only one of them overrides it."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Pathway

_Table = dict[str, Any]
_Path = tuple[str, ...]
_Scope = list[tuple[Pathway, str | None]]  # each pathway and component that an override reaches

_SHARES = ("messages", "shares")  # these tables count as one value, since they are relative


def comparable_keys(before: Protocol, after: Protocol) -> tuple[_Table, _Table]:
    """Return both versions' keys, so that a new or dropped override shows the value in force.

    It stays None where there was none, or where it differs between arms or components.
    """
    old, new = before.model_dump(mode="json"), after.model_dump(mode="json")
    for place, scope in _overlays(before):
        _fill(old, before, _at(new, place), after, place, scope)
        _fill(new, after, _at(old, place), before, place, scope)
    return old, new


def _overlays(protocol: Protocol) -> Iterator[tuple[_Path, _Scope]]:
    """Yield the path of each arm, stage's arm and component, with what it reaches."""
    everything = list(product(protocol.pathways, protocol.components or [None]))
    for name in protocol.components:
        yield ("components", name), [pair for pair in everything if pair[1] == name]
    for name in protocol.arms:
        yield ("arms", name), [pair for pair in everything if pair[0].arm == name]
    for name, stage in protocol.stages.items():
        for arm in stage.arms:
            reached = [pair for pair in everything if (name, arm) in pair[0].stages]
            yield ("stages", name, "arms", arm), reached


def _fill(
    keys: _Table, version: Protocol, overrides: _Table, other: Protocol, place: _Path, scope: _Scope
) -> None:
    """Write into a version's `keys` what it inherits, where the `other` version has `overrides`."""
    for path, value in _leaves(overrides or {}):
        if _at(keys, place + path) is not None:
            continue
        inherited = [
            _at(version.keys_for(*pair), path)
            for pair in scope
            if _at(other.keys_for(*pair), path) == value
        ]
        replaced = [own for own in inherited if own != value]
        if replaced and replaced[0] is not None and replaced.count(replaced[0]) == len(replaced):
            table = keys
            for name in place + path[:-1]:
                table[name] = table.get(name) or {}
                table = table[name]
            table[path[-1]] = replaced[0]


def _leaves(table: _Table) -> Iterator[tuple[_Path, Any]]:
    """Yield each value that a table of overrides sets, with its path."""
    for name, value in table.items():
        if isinstance(value, dict) and name not in _SHARES:
            yield from (((name, *path), inner) for path, inner in _leaves(value))
        elif value is not None:
            yield (name,), value


def _at(keys: Any, path: _Path) -> Any:
    """Return the value at a path of tables or of their models, or None if there is none."""
    for name in path:
        keys = keys.get(name) if isinstance(keys, Mapping) else getattr(keys, name, None)
    return keys
