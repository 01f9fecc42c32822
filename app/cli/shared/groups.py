"""Options that commands take together, declared once as the fields of a NamedTuple."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Typer sees each field of a NamedTuple parameter as an option. The command gets the tuple."""
    own = signature(command).parameters.values()
    groups = {p.name: p.annotation for p in own if hasattr(p.annotation, "_fields")}
    options = [p for p in own if p.name not in groups]
    options += [p for group in groups.values() for p in signature(group).parameters.values()]

    @wraps(command)
    def regrouped(**given: Any) -> None:
        grouped = {name: group(*map(given.pop, group._fields)) for name, group in groups.items()}
        command(**given, **grouped)

    regrouped.__annotations__ = {option.name: option.annotation for option in options}
    regrouped.__signature__ = signature(command).replace(  # type: ignore[attr-defined]
        parameters=[option.replace(kind=option.KEYWORD_ONLY) for option in options]
    )
    return regrouped
