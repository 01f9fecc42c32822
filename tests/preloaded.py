"""What is loaded once for all forked commands."""

from importlib import import_module

from app.trial.protocol.new import default_protocol
from app.web.routing import routes_in

for name in (
    "app.cli.commands",
    "app.server",
    "simulator.cli.commands",
    "tests.head_starts",
    "scipy.optimize",
    "pandas",
    "formulaic",
    "scipy.stats",
    "joblib",
    "matplotlib.figure",
    "matplotlib.backends.backend_svg",
    "alembic.command",
    "sqlalchemy.dialects.postgresql.psycopg2",
):
    import_module(name)
for package in ("app.api.routes", "app.console.pages"):
    routes_in(import_module(package))
default_protocol()  # the first builds the models that read them all
