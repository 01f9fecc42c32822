"""Pages of a list, by key, so that rows added meanwhile shift nothing."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from sqlalchemy import Column, Connection, Label, Select

_Row = TypeVar("_Row")
_Converted = TypeVar("_Converted")


class PageRequest(NamedTuple):
    """A request for at most `limit` rows whose keys come after `after`."""

    limit: int
    after: str | int | None = None


EVERYTHING = PageRequest(limit=2**31)


class Page(NamedTuple, Generic[_Row]):
    """One page of rows, and the key after which the next page begins."""

    rows: Sequence[_Row]
    last_key: str | int | None  # None on the last page

    def map(self, convert: Callable[[_Row], _Converted]) -> "Page[_Converted]":
        """Return the same page with each row converted."""
        return Page(list(map(convert, self.rows)), self.last_key)


RowPage = Page[dict[str, Any]]


def fetch_page(
    db: Connection,
    query: Select[*tuple[Any, ...]],
    key: Column[Any] | Label[Any],
    request: PageRequest,
) -> RowPage:
    """Run the query in the order of `key`, and return the requested page of its rows."""
    if request.after is not None:
        query = query.where(key > request.after)
    rows = db.execute(query.order_by(key).limit(request.limit + 1)).mappings().all()
    shown = [dict(row) for row in rows[: request.limit]]
    return Page(shown, shown[-1][key.name] if len(rows) > request.limit else None)
