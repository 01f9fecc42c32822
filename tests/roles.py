"""Database roles of a test's own."""

from contextlib import contextmanager
from uuid import uuid4

from app.postgres.engines import job_engine, parse_url


@contextmanager
def role_in(database_url, *grants):
    """Yields its name, and a URL that signs in as it. Each grant has {role} for the name."""
    role, engine = f"role_{uuid4().hex}", job_engine(database_url)
    with engine.begin() as db:
        db.exec_driver_sql(f"CREATE ROLE {role} LOGIN PASSWORD 'x'")
        for grant in grants:
            db.exec_driver_sql(grant.format(role=role))
    url = parse_url(database_url).set(username=role, password="x")
    try:
        yield role, url.render_as_string(hide_password=False)
    finally:
        with engine.begin() as db:
            db.exec_driver_sql(f"REASSIGN OWNED BY {role} TO CURRENT_USER")
            db.exec_driver_sql(f"DROP OWNED BY {role}; DROP ROLE {role}")
