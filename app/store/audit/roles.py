"""The database role that auditors connect with."""

from psycopg2.extensions import quote_ident
from sqlalchemy import Connection, text

from app.postgres.errors import StoreError

# So that a forgotten or runaway client takes neither the service's connections nor its upgrades.
_NEW_ROLE = """
CREATE ROLE {name} LOGIN CONNECTION LIMIT 10;
ALTER ROLE {name} SET idle_in_transaction_session_timeout = '10min';
"""


def grant_auditor(db: Connection, role: str) -> bool:
    """Let the role read the audit views and nothing else. Return whether it had to be created."""
    if len(role.encode()) > 63 or role == "public":
        raise StoreError("a role's name has at most 63 bytes, and is not `public`")
    exists = db.scalar(text("SELECT count(*) FROM pg_roles WHERE rolname = :role"), {"role": role})
    name = quote_ident(role, db.connection.dbapi_connection)
    db.exec_driver_sql(
        ("" if exists else _NEW_ROLE.format(name=name))
        + f"GRANT USAGE ON SCHEMA audit TO {name};"
        + f"GRANT SELECT ON ALL TABLES IN SCHEMA audit TO {name};"
        + f"ALTER DEFAULT PRIVILEGES IN SCHEMA audit GRANT SELECT ON TABLES TO {name};",
        execution_options={"no_parameters": True},
    )
    can_read_secrets = text(
        "SELECT has_column_privilege(:role, 'studies', 'seed', 'SELECT') "
        "OR has_column_privilege(:role, 'keys', 'sha256', 'SELECT') "
        "OR has_any_column_privilege(:role, 'contacts', 'SELECT')"
    )
    if db.scalar(can_read_secrets, {"role": role}):
        secrets = "seeds or key hashes, or contact details"
        raise StoreError(f"the role {role!r} can already read {secrets}; name a new one")
    return not exists
