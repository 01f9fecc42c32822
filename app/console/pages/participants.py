from typing import Annotated

from fastapi import APIRouter, Path, Query, Response

from app.console import charts
from app.console.rendering import redirect, render
from app.console.visits import PARTICIPANT, STUDY, Reader, Staff
from app.service.decisions import lookups
from app.service.learning.lookups import get_policy
from app.service.monitoring import overview
from app.service.participants import changes
from app.trial.changes import Status
from app.trial.fields import Identifier, Prose, parse_value
from app.trial.reward_model import Estimate

router = APIRouter()

_LISTED, _POINTS_SHOWN, _LAST_INDEX = 100, 120, 2**31 - 1
_CHANGES: dict[Status, type[changes.Justified]] = {
    "active": changes.Resume,
    "paused": changes.Pause,
    "withdrawn": changes.Withdraw,
}

Printable = Annotated[str, Query(max_length=128, pattern=r"^[^\x00]*$")]


@router.get(STUDY + "/participants")
def participant_list(visit: Reader, search: Printable = "", after: Printable = "") -> Response:
    found = overview.roster(visit.runtime, visit.study, search.strip(), after, _LISTED + 1)
    more = len(found) > _LISTED
    return render(
        visit.request, "participants.html", found=found[:_LISTED], more=more, search=search
    )


@router.get(PARTICIPANT)
def participant_page(
    visit: Reader,
    participant: Identifier,
    before: Annotated[int, Query(ge=1, le=_LAST_INDEX)] = _LAST_INDEX,
) -> Response:
    story = overview.story(visit.runtime, visit.study, participant, before, _POINTS_SHOWN)
    drawn = [
        (p["index"], p["probability"], p["action"])
        for p in reversed(story.points)
        if p["available"]
    ]
    chart = charts.timeline_chart(drawn) if drawn else None
    return render(visit.request, "participant.html", **story._asdict(), chart=chart)


@router.post(PARTICIPANT + "/status/{status}")
def change_status(visit: Staff, participant: Identifier, status: Status) -> Response:
    asked = _CHANGES[status](reason=_reason(visit))
    changes.change_participant(visit.runtime, visit.actor, visit.study, participant, asked)
    return redirect(visit.url("participants", participant))


@router.post(PARTICIPANT + "/token")
def replace_token(visit: Staff, participant: Identifier) -> Response:
    token = changes.replace_token(
        visit.runtime, visit.actor, visit.study, participant, _reason(visit)
    )
    return render(
        visit.request,
        "token.html",
        participant_id=participant,
        token=token,
        enrolled=False,
        notes=[],
    )


@router.get(PARTICIPANT + "/decisions/{index}")
def decision_page(
    visit: Reader, participant: Identifier, index: Annotated[int, Path(ge=0, le=_LAST_INDEX)]
) -> Response:
    decision = lookups.get_decision(visit.runtime, visit.study, participant, index)
    study = visit.runtime.study(visit.study.id, decision["protocol_version"])
    benefit = chart = None
    if decision["advantage_mean"] is not None:
        mean, variance = decision["advantage_mean"], decision["advantage_variance"]
        policy = get_policy(visit.runtime, study, decision["policy_version"])
        benefit, curve = Estimate.of(mean, variance), study.protocol.curve(policy["noise_variance"])
        chart = charts.allocation_chart(curve, mean, variance, decision["probability"])
    return render(
        visit.request, "decision.html", study=study, d=decision, benefit=benefit, chart=chart
    )


def _reason(visit: Staff) -> str:
    return parse_value(Prose, visit.form.fields.get("reason", ""), "reason")
