"""Files that the service hands out."""

from collections.abc import Generator
from itertools import chain

from fastapi import Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send


class CsvResponse(Response):
    """A CSV file that is sent whole."""

    media_type = "text/csv"


class _Stream(StreamingResponse):
    """A download named `name` that is sent piece by piece, as it is generated."""

    def __init__(self, pieces: Generator[str | bytes], name: str) -> None:
        """Make the first piece now, while a failure can still be answered with its status."""
        self._pieces = pieces
        super().__init__(chain([next(pieces)], pieces), headers=attachment(name))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Send the pieces, and close their generator however the response ends."""
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._pieces.close()  # frees the export's snapshot, also if the client has gone


class CsvStream(_Stream):
    """A CSV file that is sent piece by piece."""

    media_type = "text/csv"


class ZipResponse(Response):
    """Tells the API's schema that a route answers with a zip file."""

    media_type = "application/zip"


class ZipStream(_Stream):
    """A zip file that is sent piece by piece."""

    media_type = ZipResponse.media_type


def attachment(name: str) -> dict[str, str]:
    """Return the headers of a download. `name` is not escaped, so it must not be a user's text."""
    return {"Content-Disposition": f'attachment; filename="{name}"', "Cache-Control": "no-store"}
