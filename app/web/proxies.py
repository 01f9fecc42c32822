"""Serve behind a proxy, which has its own host name and may add a path prefix."""

import re

from starlette.types import ASGIApp, Message, Receive, Scope, Send

_ORIGIN = re.compile(rb"^https?://[^/]*/+")


class ProxyMiddleware:
    """Serves the app under a proxy's path prefix, and keeps our host name out of redirects."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Serve the request with the prefix on its path, whether or not the proxy took it off."""
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        if prefix := self._prefix:
            scope["root_path"] = prefix
            if not f"{scope['path']}/".startswith(f"{prefix}/"):
                scope["path"] = prefix + scope["path"]
                scope["raw_path"] = prefix.encode() + scope["raw_path"]

        async def send_without_host(message: Message) -> None:
            """Send the message on, with the scheme and host cut from a 307 redirect's location.

            The framework adds or drops a last slash by a redirect to the host that it sees.
            """
            if message.get("status") == 307:
                message["headers"] = [
                    (name, _ORIGIN.sub(b"/", value) if name == b"location" else value)
                    for name, value in message["headers"]
                ]
            await send(message)

        await self._app(scope, receive, send_without_host)
