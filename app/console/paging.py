"""Long lists, a page at a time. Ask for one more than `LISTED`, to learn if there are more."""

from collections.abc import Sequence
from typing import Annotated, Any

from fastapi import Query

LISTED = 50

Skip = Annotated[int, Query(ge=0, le=10**9)]


def one_page(found: Sequence[object], skip: int) -> dict[str, Any]:
    return {"found": found[:LISTED], "further": skip + LISTED if len(found) > LISTED else None}
