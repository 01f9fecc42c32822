"""What is loaded once for all forked commands."""

from importlib import import_module

from app.cli.loading import loading_libraries

with loading_libraries():
    for name in (
        "app.cli.commands",
        "app.server",
        "simulator.cli.commands",
        "tests.head_starts",
        "scipy.optimize",
        "pandas",
        "formulaic",
        "matplotlib.figure",
    ):
        import_module(name)
