"""`?limit=` and `?cursor=`. A cursor is the last key of a page, made safe for a URL."""

from collections.abc import Callable
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Depends, Query
from pydantic import BaseModel, Field, TypeAdapter

from app.postgres.paging import Page, PageRequest
from app.trial.errors import Invalid
from app.trial.fields import Identifier

MAX_PAGE = 1_000

_Item = TypeVar("_Item")


class Listing(BaseModel, Generic[_Item]):
    """One page of a list."""

    items: list[_Item]
    next: str | None = Field(description="The `cursor` of the next page; null on the last.")


def listing(page: Page[_Item]) -> Listing[_Item]:
    """Return the page as the API answers it, with its last key encoded as the next cursor."""
    cursor = None if page.last_key is None else str(page.last_key).encode().hex()
    return Listing(items=list(page.rows), next=cursor)


def _page_request_dependency(read_key: Callable[[str], str | int]) -> Any:
    """Return the dependency that reads `limit` and `cursor`. `read_key` parses a cursor's key."""

    async def page_request(
        limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = MAX_PAGE,
        cursor: Annotated[str | None, Query(description="`next` of the previous page.")] = None,
    ) -> PageRequest:
        """Return the page that the query asks for, or refuse a cursor that is not this list's."""
        try:
            return PageRequest(limit, read_key(bytes.fromhex(cursor).decode()) if cursor else None)
        except ValueError:
            raise Invalid("invalid_input", "cursor: not a `next` value of this list") from None

    return Depends(page_request)


def _integer_parser(limit: int) -> Callable[[str], int]:
    """Return a function that parses an integer from 0 up to, but not including, `limit`."""
    return TypeAdapter[int](Annotated[int, Field(ge=0, lt=limit)]).validate_python


ByName = Annotated[
    PageRequest, _page_request_dependency(TypeAdapter[str](Identifier).validate_python)
]
ByIndex = Annotated[PageRequest, _page_request_dependency(_integer_parser(2**31))]
BySerial = Annotated[PageRequest, _page_request_dependency(_integer_parser(2**63))]
