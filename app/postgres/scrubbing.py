"""Remove what deleted rows leave behind: in the tables' files, the statistics and the WAL."""

import time
from collections.abc import Callable, Collection

from sqlalchemy import Connection, text

from app.postgres.engines import autocommit_engine
from app.postgres.errors import StoreError

_PATIENCE_SECONDS = 30.0
# Whether a transaction or a replica is as old as the marker. PostgreSQL keeps a deleted row for as
# long as any of these could still read it.
_ANY_OLDER_READER = text("""
SELECT EXISTS (
    SELECT FROM (
        SELECT backend_xmin FROM pg_stat_activity
        WHERE coalesce(datname, current_database()) = current_database()
        UNION ALL SELECT xmin FROM pg_replication_slots
    ) readers (horizon) WHERE age(horizon) >= age(CAST(:marker AS xid8)::xid)
)
""")
_TABLE_FILE = text("SELECT pg_relation_filenode(CAST(:table AS regclass))")
_FORGET_STATISTICS = text(
    "DELETE FROM pg_statistic WHERE starelid = ANY (CAST(:tables AS regclass[]))"
)
_HAS_STATISTICS = text("""
SELECT EXISTS (SELECT FROM pg_stats WHERE tablename = :table AND schemaname = current_schema())
""")
_WAL_FILES = text("SELECT name FROM pg_ls_waldir() WHERE name ~ '^[0-9A-F]{24}$'")
# Moves the write-ahead log on to a new file, and returns the name of the file that it left.
_NEXT_WAL_FILE = text("""
SELECT pg_walfile_name(pg_switch_wal()) FROM pg_logical_emit_message(false, 'rebandit', '')
""")


def scrub(url: str, tables: Collection[str]) -> list[str]:
    """Remove every trace of the rows deleted from these tables, and describe any that remain.

    Each table is locked while it is written anew.
    """
    with autocommit_engine(url).connect() as db:
        _wait_for_older_readers(db)
        for table in tables:
            _rewrite(db, table)
        if db.scalar(text("SHOW is_superuser")) != "on":
            db.exec_driver_sql(f"ANALYZE {', '.join(tables)}")
            return _leftovers_without_superuser(db, tables)
        db.execute(_FORGET_STATISTICS, {"tables": list(tables)})  # ANALYZE skips an empty table
        db.exec_driver_sql(f"ANALYZE {', '.join(tables)}")
        _wait_for_older_readers(db)
        _rewrite(db, "pg_statistic")
        return _overwrite_wal(db)


def _wait_for_older_readers(db: Connection) -> None:
    """Wait until no transaction or replica can still read rows that were deleted before now."""
    marker = db.scalar(text("SELECT pg_current_xact_id()::text"))
    _wait_until(
        lambda: not db.scalar(_ANY_OLDER_READER, {"marker": marker}),
        "an older transaction, such as an export, a backup or a replica's, can still read the "
        "erased rows; run this again once it has ended",
    )


def _rewrite(db: Connection, table: str) -> None:
    """Write the table to a new file with VACUUM FULL, trying again while it is in use."""
    old_file = db.scalar(_TABLE_FILE, {"table": table})

    def try_to_rewrite() -> bool:
        """Try VACUUM FULL once, and return whether the table now has a new file."""
        # Skipped if locked, since phones would queue behind a VACUUM that waits.
        db.exec_driver_sql(f"VACUUM (FULL, SKIP_LOCKED) {table}")
        return bool(db.scalar(_TABLE_FILE, {"table": table}) != old_file)

    _wait_until(
        try_to_rewrite,
        f"the table {table} is always in use, or belongs to another role; run this as its owner, "
        "while the service is stopped",
    )


def _leftovers_without_superuser(db: Connection, tables: Collection[str]) -> list[str]:
    """Describe the traces that remain because only a superuser can clear them."""
    stale = [
        f"the statistics of the empty table {table}"
        for table in tables
        if db.scalar(_HAS_STATISTICS, {"table": table})
        and not db.scalar(text(f"SELECT EXISTS (TABLE {table})"))
    ]
    unreached = [*stale, "old rows in the file of pg_statistic", "the write-ahead log"]
    return [f"{', '.join(unreached)}: only a superuser can clear these"]


def _overwrite_wal(db: Connection) -> list[str]:
    """Overwrite the old files of the write-ahead log, and describe any that are held back.

    A checkpoint keeps old files for reuse, content and all. Moving past one zeroes it.
    """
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


def _wait_until(condition: Callable[[], bool], timeout_message: str) -> None:
    """Poll until the condition holds, or raise StoreError with the message after too long."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise StoreError(timeout_message)
        time.sleep(0.02)
