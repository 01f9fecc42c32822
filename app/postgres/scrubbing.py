"""Remove what deleted rows leave behind: in the tables' files, the statistics and the WAL."""

import time
from collections.abc import Callable, Collection

from sqlalchemy import Connection, text

from app.postgres.engines import outside_transactions
from app.postgres.errors import StoreError

_PATIENCE_SECONDS = 30.0
# PostgreSQL keeps a deleted row for as long as any of these could still read it.
_ANY_OLDER = text("""
SELECT EXISTS (
    SELECT FROM (
        SELECT backend_xmin FROM pg_stat_activity
        WHERE coalesce(datname, current_database()) = current_database()
        UNION ALL SELECT xmin FROM pg_replication_slots
    ) readers (horizon) WHERE age(horizon) >= age(CAST(:marker AS xid8)::xid)
)
""")
_FILE = text("SELECT pg_relation_filenode(CAST(:table AS regclass))")
_FORGET_STATISTICS = text(
    "DELETE FROM pg_statistic WHERE starelid = ANY (CAST(:tables AS regclass[]))"
)
_HAS_STATISTICS = text("""
SELECT EXISTS (SELECT FROM pg_stats WHERE tablename = :table AND schemaname = current_schema())
""")
_WAL_FILES = text("SELECT name FROM pg_ls_waldir() WHERE name ~ '^[0-9A-F]{24}$'")
_NEXT_WAL_FILE = text("""
SELECT pg_walfile_name(pg_switch_wal()) FROM pg_logical_emit_message(false, 'rebandit', '')
""")


def scrub(url: str, tables: Collection[str]) -> list[str]:
    """Each table is locked while it is written anew. Returns what could not be removed."""
    with outside_transactions(url).connect() as db:
        _outlast_readers(db)
        for table in tables:
            _rewrite(db, table)
        if db.scalar(text("SHOW is_superuser")) != "on":
            db.exec_driver_sql(f"ANALYZE {', '.join(tables)}")
            return _left_by_an_owner(db, tables)
        db.execute(_FORGET_STATISTICS, {"tables": list(tables)})  # ANALYZE skips an empty table
        db.exec_driver_sql(f"ANALYZE {', '.join(tables)}")
        _outlast_readers(db)
        _rewrite(db, "pg_statistic")
        return _overwrite_wal(db)


def _outlast_readers(db: Connection) -> None:
    marker = db.scalar(text("SELECT pg_current_xact_id()::text"))
    _wait_until(
        lambda: not db.scalar(_ANY_OLDER, {"marker": marker}),
        "an older transaction, such as an export, a backup or a replica's, can still read the "
        "erased rows; run this again once it has ended",
    )


def _rewrite(db: Connection, table: str) -> None:
    before = db.scalar(_FILE, {"table": table})

    def rewritten() -> bool:
        db.exec_driver_sql(
            f"VACUUM (FULL, SKIP_LOCKED) {table}"
        )  # phones would queue behind a wait
        return bool(db.scalar(_FILE, {"table": table}) != before)

    _wait_until(
        rewritten,
        f"the table {table} is always in use, or belongs to another role; run this as its owner, "
        "while the service is stopped",
    )


def _left_by_an_owner(db: Connection, tables: Collection[str]) -> list[str]:
    stale = [
        f"the statistics of the empty table {table}"
        for table in tables
        if db.scalar(_HAS_STATISTICS, {"table": table})
        and not db.scalar(text(f"SELECT EXISTS (TABLE {table})"))
    ]
    unreached = [*stale, "old rows in the file of pg_statistic", "the write-ahead log"]
    return [f"{', '.join(unreached)}: only a superuser can clear these"]


def _overwrite_wal(db: Connection) -> list[str]:
    """A checkpoint keeps old files for reuse, content and all. Moving past one zeroes it."""
    last_used = db.scalar(_NEXT_WAL_FILE)
    db.exec_driver_sql("CHECKPOINT")
    last_kept = max(db.scalars(_WAL_FILES))
    while db.scalar(_NEXT_WAL_FILE) < last_kept:
        pass
    db.exec_driver_sql("CHECKPOINT")
    if held := [name for name in db.scalars(_WAL_FILES) if name <= last_used]:
        cause = "archiving, a replica or wal_keep_size holds them"
        return [f"{len(held):,} files of the write-ahead log: {cause}"]
    return []


def _wait_until(condition: Callable[[], bool], otherwise: str) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise StoreError(otherwise)
        time.sleep(0.02)
