"""Put the HTTP application together."""

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from starlette.types import Lifespan

from app import __version__
from app.api import openapi, problems, routes
from app.web.observing import NO_TELEMETRY
from app.web.routing import routes_in

_DESCRIPTION = """
Decides whether to send a participant a message, and records why.

To try it, press **Authorize** and give an admin key. Then send the examples of
*Create Study*, *Enrol* and *Request Decision*, in that order.

A coordinator may do all that staff may with participants and incidents.
"""


def create_api(lifespan: Lifespan[FastAPI]) -> FastAPI:
    """Build the API's application, with its routes, error handlers and offline /docs page."""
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
    openapi.install(app)
    return app
