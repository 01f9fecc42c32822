"""Gather routes, so that a new resource or page needs only its own module."""

from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType

from starlette.routing import BaseRoute


def routes_in(package: ModuleType, first: str = "") -> list[BaseRoute]:
    """Return the routes of each module's `router` in the package, with the module `first` first.

    `include_router` is not used, since it would build each route again, and try it twice.
    """
    names = [module.name for module in iter_modules(package.__path__)]
    names.sort(key=lambda name: name != first)
    modules = (import_module(f"{package.__name__}.{name}") for name in names)
    return [route for module in modules for route in module.router.routes]
