"""Read a JSON body within the limits, before anything else looks at it."""

import json
import re
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, NoReturn

from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect

from app.trial.errors import Invalid, Refusal

MAX_BODY_BYTES = 256 * 1024
MAX_DEPTH = 32

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_TOO_DEEP = f"it is nested more than {MAX_DEPTH} levels deep"


class TooLarge(Refusal):
    """The request's body is larger than the limit."""


class JsonRoute(APIRoute):
    """A route that takes its body as JSON whatever the Content-Type, so that `curl -d` works."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        """Return FastAPI's handler, wrapped to read any body within the size limit first."""
        handle = super().get_route_handler()

        async def handle_json(request: Request) -> Response:
            """Read the body within the size limit, and then run FastAPI's handler on it."""
            return await handle(_JsonRequest(request, await read_body(request, MAX_BODY_BYTES)))

        return handle_json if self.body_field else handle


class _JsonRequest(Request):
    """A request whose body has been read already, and is parsed by our stricter rules."""

    def __init__(self, request: Request, body: bytes) -> None:
        super().__init__(request.scope, request.receive)
        del MutableHeaders(scope=self.scope)["content-type"]
        self._content = body

    async def body(self) -> bytes:
        return self._content

    async def json(self) -> Any:
        """Return the parsed body or, if it is not usable JSON, the refusal in its place."""
        try:
            return parse_json(self._content)
        except Invalid as refusal:
            # No model accepts a refusal, so validation reports it, after the key has been checked.
            return refusal


def address_of(request: Request) -> str:
    """Return the client's IP address, or "" if it is unknown."""
    return request.client.host if request.client else ""


async def read_body(request: Request, limit: int) -> bytes:
    """Return the whole body, or refuse the request as soon as it exceeds `limit` bytes."""
    body = bytearray()
    async for chunk in body_chunks(request, limit):
        body += chunk
    return bytes(body)


async def body_chunks(request: Request, limit: int) -> AsyncIterator[bytes]:
    """Yield the body as it arrives, or refuse the request as soon as it exceeds `limit` bytes."""
    if int(request.headers.get("content-length", 0)) > limit:
        raise _too_large(limit)
    size = 0
    try:
        async for chunk in request.stream():
            size += len(chunk)
            if size > limit:
                raise _too_large(limit)
            yield chunk
    except ClientDisconnect:
        raise Invalid("invalid_json", "the connection closed before the body was whole") from None


def _too_large(limit: int) -> TooLarge:
    """Return the refusal for a body of more than `limit` bytes."""
    return TooLarge("too_large", f"the body is larger than {limit // 1024} KiB")


def parse_json(body: bytes) -> object:
    """Parse the body, and refuse JSON that is malformed, ambiguous, too deep or unstorable."""
    try:
        value = _DECODER.decode(body.decode(json.detect_encoding(body), "surrogatepass"))
        _check_storable(value, MAX_DEPTH)
    except (ValueError, RecursionError) as error:
        cause = _TOO_DEEP if isinstance(error, RecursionError) else error
        raise Invalid("invalid_json", f"the body is not usable JSON: {cause}") from None
    return value


def _dict_with_unique_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Build a JSON object from its pairs, or raise ValueError if a key appears twice."""
    members: dict[str, object] = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key {key[:60]!r} appears twice")
        members[key] = value
    return members


def _refuse_constant(name: str) -> NoReturn:
    """Raise ValueError for NaN or Infinity, which Python's parser would accept."""
    raise ValueError(f"{name} is not a JSON number")


_DECODER = json.JSONDecoder(
    object_pairs_hook=_dict_with_unique_keys, parse_constant=_refuse_constant
)


def _check_storable(value: object, levels_left: int, name: str = "the body") -> None:
    """Raise ValueError if the value is nested too deeply, or has text that PostgreSQL refuses.

    `name` is the nearest key, which the message quotes.
    """
    if isinstance(value, str):
        if _UNSTORABLE.search(value):
            raise ValueError(f"{name[:60]!r} holds a NUL character or a lone surrogate")
    elif levels_left == 0 and isinstance(value, dict | list):
        raise ValueError(_TOO_DEEP)
    elif isinstance(value, dict):
        for key, item in value.items():
            _check_storable(key, levels_left, key)
            _check_storable(item, levels_left - 1, key)
    elif isinstance(value, list):
        for item in value:
            _check_storable(item, levels_left - 1, name)
