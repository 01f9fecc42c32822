"""Pages of a list, by key, so that rows added meanwhile shift nothing."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Column, Connection, Label, Select


class PageRequest(NamedTuple):
    limit: int
    after: str | int | None = None


EVERYTHING = PageRequest(limit=2**31)


class Page(NamedTuple):
    rows: Sequence[Mapping[str, Any]]
    last_key: str | int | None  # None on the last page


def fetch_page(
    db: Connection,
    query: Select[*tuple[Any, ...]],
    key: Column[Any] | Label[Any],
    request: PageRequest,
) -> Page:
    if request.after is not None:
        query = query.where(key > request.after)
    rows = db.execute(query.order_by(key).limit(request.limit + 1)).mappings().all()
    shown = [dict(row) for row in rows[: request.limit]]
    return Page(shown, shown[-1][key.name] if len(rows) > request.limit else None)
