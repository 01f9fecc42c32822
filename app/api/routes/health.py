"""Routes that need no key: the health probes, and the way to the console."""

from typing import Literal

from fastapi import APIRouter, Request
from fastapi.responses import RedirectResponse
from pydantic import BaseModel

from app import __version__
from app.api.dependencies import operation_id
from app.api.problems import documented
from app.service.monitoring.health import check_ready
from app.web.lanes import runtime_of

router = APIRouter(tags=["health"], generate_unique_id_function=operation_id)


class Health(BaseModel):
    """The service is up, and runs this version."""

    status: Literal["ok"] = "ok"
    version: str


@router.get("/healthz")
async def alive() -> Health:
    """Check that the process answers. This does not ask the database."""
    return Health(version=__version__)


@router.get("/readyz", responses=documented(503))
def ready(request: Request) -> Health:
    """Check that the database answers too, and can be written to."""
    check_ready(runtime_of(request))
    return Health(version=__version__)


@router.get("/", include_in_schema=False)
async def home() -> RedirectResponse:
    """Redirect to the console."""
    return RedirectResponse("console/")
