"""How uvicorn treats a connection."""

from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_MAX_HEAD_BYTES = 64 * 1024


class BoundedHttp(HttpToolsProtocol):
    """uvicorn's quick HTTP parser, with the limit on headers that only its slow one has.

    No option gives both, and the slow one would cost a tenth of the decisions a second.
    """

    _head_bytes: int | None = None  # None outside a request's head

    def on_message_begin(self) -> None:
        """Start counting the bytes of a new request's head."""
        self._head_bytes = 0
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        """Stop counting, since the request's head has ended."""
        self._head_bytes = None
        super().on_headers_complete()

    def data_received(self, data: bytes) -> None:
        """Parse the bytes, and answer 400 if the request's head has grown past the limit."""
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        super().data_received(data)
        if (self._head_bytes or 0) > _MAX_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response("The request's headers are too large.")


CONNECTION_OPTIONS: dict[str, Any] = {
    "http": BoundedHttp,
    "ws": "none",
    "server_header": False,
    # Longer than clients and proxies keep an idle connection, or a request can meet its closing.
    "timeout_keep_alive": 75,
}
