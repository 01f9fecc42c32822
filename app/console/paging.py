"""Long lists, a page at a time. Fetch one more row than `PAGE_SIZE`, to learn if there are more."""

from collections.abc import Sequence
from typing import Annotated, Any

from fastapi import Query

PAGE_SIZE = 50

Skip = Annotated[int, Query(ge=0, le=10**9)]  # how many rows come before the page


def one_page(rows: Sequence[object], skip: int) -> dict[str, Any]:
    """Return a template's `rows`, and as `further` the next page's `skip`, if there is one."""
    return {
        "rows": rows[:PAGE_SIZE],
        "further": skip + PAGE_SIZE if len(rows) > PAGE_SIZE else None,
    }
