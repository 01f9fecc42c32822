"""Play a rehearsal's participants: by the simulator, or one reply at a time."""

from fastapi import APIRouter, Request, Response

from app.console.rendering import redirect, refreshing
from app.console.visits import PARTICIPANT, STUDY, Staff
from app.service.dispatch.rehearsed_replies import reply_as
from app.service.studies import simulating
from app.service.studies.simulating import NewSimulation
from app.trial.errors import Invalid
from app.trial.fields import Identifier, parse

router = APIRouter()


@router.get(STUDY + "/simulate")
def simulation_page(visit: Staff) -> Response:
    """Show the form that starts a simulation, and how the last one is going."""
    last = simulating.latest_simulation(visit.runtime, visit.study)
    offers_enrolled = simulating.can_play_enrolled(visit.runtime, visit.study)
    page = visit.page("simulation.html", last=last, offers_enrolled=offers_enrolled)
    return refreshing(page, bool(last and last.is_running and not visit.returned))


@router.post(STUDY + "/simulate")
def simulate(visit: Staff) -> Response:
    """Start a simulation with the form's people and days."""
    new = parse(NewSimulation, visit.form.only("who", "people", "days"), strict=False)
    simulating.start_simulation(*visit.acting, new, _own_address(visit.request))
    return redirect(visit.url("simulate"))


@router.post(PARTICIPANT + "/reply")
def reply(visit: Staff, participant: Identifier) -> Response:
    """Send the form's text as this participant's reply, and show their conversation."""
    text = visit.form.fields.get("text")
    if text is None:
        raise Invalid("invalid_input", "text: required")
    reply_as(*visit.acting, participant, text)
    return redirect(visit.url("participants", participant) + "#conversation")


def _own_address(request: Request) -> str:
    """Return this service's URL, from the socket that took the request.

    It does not come from a header, so no header can send the simulation's key elsewhere.
    """
    host, port = request.scope["server"]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
