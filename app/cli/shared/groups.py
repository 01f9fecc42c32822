"""Options that commands take together, declared once as the fields of a NamedTuple."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that Typer sees each field of a NamedTuple parameter as an option.

    The command itself still gets the tuple.
    """
    groups = {}
    options = []
    for parameter in signature(command).parameters.values():
        if hasattr(parameter.annotation, "_fields"):
            groups[parameter.name] = parameter.annotation
        else:
            options.append(parameter)
    for group in groups.values():
        options.extend(signature(group).parameters.values())

    @wraps(command)
    def regrouped(**arguments: Any) -> None:
        grouped = {}
        for name, group in groups.items():
            grouped[name] = group(*(arguments.pop(field) for field in group._fields))
        command(**arguments, **grouped)

    regrouped.__annotations__ = {option.name: option.annotation for option in options}
    regrouped.__signature__ = signature(command).replace(  # type: ignore[attr-defined]
        parameters=[option.replace(kind=option.KEYWORD_ONLY) for option in options]
    )
    return regrouped
