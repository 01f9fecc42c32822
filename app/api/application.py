"""Put the HTTP application together."""

from typing import Any

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from starlette.types import Lifespan

from app import __version__
from app.api import problems, routes
from app.web.observing import NO_TELEMETRY
from app.web.routing import routes_in

_DESCRIPTION = """
Decides whether to send a participant a message, and records why.

To try it, press **Authorize** and give an admin key. Then send the examples of
*Create Study*, *Enrol* and *Request Decision*, in that order.

A coordinator may do all that staff may with participants and incidents.
"""


def create_api(lifespan: Lifespan[FastAPI]) -> FastAPI:
    app = FastAPIOffline(
        title="reBandit",
        version=__version__,
        description=_DESCRIPTION,
        openapi_tags=[{"name": name} for name in ("studies", "participants", "decisions")],
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},  # it would be fetched from the internet
        lifespan=lifespan,
        telemetry=NO_TELEMETRY,
    )
    app.router.routes[:0] = routes_in(routes, first="decisions")  # the busiest are tried first
    problems.install(app)
    _label_problems(app)
    return app


def _label_problems(app: FastAPI) -> None:
    """FastAPI gives every response of a route the media type of its success."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        for operations in document["paths"].values():
            for operation in operations.values():
                for status, response in operation["responses"].items():
                    if int(status) >= 400:
                        (content,) = response["content"].values()
                        response["content"] = {problems.MEDIA_TYPE: content}
        return document

    app.openapi = openapi  # type: ignore[method-assign]
