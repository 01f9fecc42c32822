"""Gather routes, so that a new resource or page needs only its own module."""

from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType

from starlette.routing import BaseRoute


def routes_in(package: ModuleType, first: str = "") -> list[BaseRoute]:
    """Of each module's `router`. `include_router` would build each again, and try it twice."""
    names = sorted((found.name for found in iter_modules(package.__path__)), key=first.__ne__)
    modules = (import_module(f"{package.__name__}.{name}") for name in names)
    return [route for module in modules for route in module.router.routes]
