"""Whether the database's views, functions and triggers are those in `app/store/sql`."""

from pathlib import Path

from sqlalchemy import Engine

from app.postgres import definitions
from app.postgres.definitions import Difference
from app.store.tables import metadata

FOLDER = Path(__file__).parents[1] / "sql"


def differences(engine: Engine) -> list[Difference]:
    return definitions.differences(engine, FOLDER, "audit", list(metadata.tables))
