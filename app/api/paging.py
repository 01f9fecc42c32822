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
    items: list[_Item]
    next: str | None = Field(description="The `cursor` of the next page; null on the last.")


def listing(page: Page[_Item]) -> Listing[_Item]:
    cursor = None if page.last_key is None else str(page.last_key).encode().hex()
    return Listing(items=list(page.rows), next=cursor)


def _keyed_by(read_key: Callable[[str], str | int]) -> Any:
    async def page_request(
        limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = MAX_PAGE,
        cursor: Annotated[str | None, Query(description="`next` of the previous page.")] = None,
    ) -> PageRequest:
        try:
            return PageRequest(limit, read_key(bytes.fromhex(cursor).decode()) if cursor else None)
        except ValueError:
            raise Invalid("invalid_input", "cursor: not a `next` value of this list") from None

    return Depends(page_request)


def _number_below(limit: int) -> Callable[[str], int]:
    return TypeAdapter[int](Annotated[int, Field(ge=0, lt=limit)]).validate_python


ByName = Annotated[PageRequest, _keyed_by(TypeAdapter[str](Identifier).validate_python)]
ByIndex = Annotated[PageRequest, _keyed_by(_number_below(2**31))]
BySerial = Annotated[PageRequest, _keyed_by(_number_below(2**63))]
