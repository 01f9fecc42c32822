"""Read a JSON body within the limits, before anything else looks at it."""

import json
import re
from collections.abc import Callable, Coroutine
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
    pass


class JsonRoute(APIRoute):
    """Takes the body as JSON whatever its Content-Type, so that a plain `curl -d` works."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_json(request: Request) -> Response:
            return await handle(_JsonRequest(request, await read_body(request, MAX_BODY_BYTES)))

        return handle_json if self.body_field else handle


class _JsonRequest(Request):
    def __init__(self, request: Request, body: bytes) -> None:
        super().__init__(request.scope, request.receive)
        del MutableHeaders(scope=self.scope)["content-type"]
        self._content = body

    async def body(self) -> bytes:
        return self._content

    async def json(self) -> Any:
        try:
            return parse_json(self._content)
        except Invalid as refusal:
            # No model accepts it, so it comes up with the validation, after the check of the key.
            return refusal


def address_of(request: Request) -> str:
    return request.client.host if request.client else ""


async def read_body(request: Request, limit: int) -> bytes:
    if int(request.headers.get("content-length", 0)) > limit:
        raise _too_large(limit)
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                raise _too_large(limit)
    except ClientDisconnect:
        raise Invalid("invalid_json", "the connection closed before the body was whole") from None
    return bytes(body)


def _too_large(limit: int) -> TooLarge:
    return TooLarge("too_large", f"the body is larger than {limit // 1024} KiB")


def parse_json(body: bytes) -> object:
    try:
        value = _DECODER.decode(body.decode(json.detect_encoding(body), "surrogatepass"))
        _check(value, MAX_DEPTH)
    except (ValueError, RecursionError) as error:
        cause = _TOO_DEEP if isinstance(error, RecursionError) else error
        raise Invalid("invalid_json", f"the body is not usable JSON: {cause}") from None
    return value


def _unique_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found: dict[str, object] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key[:60]!r} appears twice")
        found[key] = value
    return found


def _no_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON number")


_DECODER = json.JSONDecoder(object_pairs_hook=_unique_keys, parse_constant=_no_constant)


def _check(value: object, levels_left: int, name: str = "the body") -> None:
    if isinstance(value, str):
        if _UNSTORABLE.search(value):
            raise ValueError(f"{name[:60]!r} holds a NUL character or a lone surrogate")
    elif levels_left == 0 and isinstance(value, dict | list):
        raise ValueError(_TOO_DEEP)
    elif isinstance(value, dict):
        for key, item in value.items():
            _check(key, levels_left, key)
            _check(item, levels_left - 1, key)
    elif isinstance(value, list):
        for item in value:
            _check(item, levels_left - 1, name)
