"""Alembic's entry point. `rebandit` passes a connection; `alembic` reads REBANDIT_DATABASE_URL."""

import os

from alembic import context
from sqlalchemy import Connection

from app.postgres.engines import job_engine
from app.store.tables import metadata


def migrate(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=metadata)
    with context.begin_transaction():
        context.run_migrations()


if given := context.config.attributes.get("connection"):
    migrate(given)
else:
    with job_engine(os.environ["REBANDIT_DATABASE_URL"]).begin() as own:
        migrate(own)
