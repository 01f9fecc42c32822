"""Serve behind a proxy, which has its own host name and may add a path prefix."""

import re

from starlette.types import ASGIApp, Message, Receive, Scope, Send

_ORIGIN = re.compile(rb"^https?://[^/]*/+")


class BehindProxy:
    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        if prefix := self._prefix:  # the proxy may pass it on, or take it off
            scope["root_path"] = prefix
            if not f"{scope['path']}/".startswith(f"{prefix}/"):
                scope["path"] = prefix + scope["path"]
                scope["raw_path"] = prefix.encode() + scope["raw_path"]

        async def send_without_host(message: Message) -> None:
            """The framework adds or drops a last slash by a redirect to the host that it sees."""
            if message.get("status") == 307:
                message["headers"] = [
                    (name, _ORIGIN.sub(b"/", value) if name == b"location" else value)
                    for name, value in message["headers"]
                ]
            await send(message)

        await self._app(scope, receive, send_without_host)
