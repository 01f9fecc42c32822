from typing import Annotated, Literal, get_args

from fastapi import APIRouter, Path, Query, Response

from app.console import charts
from app.console.chores import on_offer
from app.console.pages.participant_chores import CHORES
from app.console.paging import LISTED, Skip, one_page
from app.console.rendering import refreshing
from app.console.visits import PARTICIPANT, STUDY, Follower, Narrowed, Reader
from app.service.decisions import lookups
from app.service.learning.lookups import get_policy
from app.service.monitoring import overview
from app.service.studies.lookups import study_status
from app.store.monitoring.listing import Listing, Order
from app.store.monitoring.moments import Phase
from app.trial.assignment.availability import CANCELLATIONS, REASONS
from app.trial.fields import Identifier
from app.trial.learning.reward_model import Estimate

router = APIRouter()

_POINTS_SHOWN, _LAST_INDEX = 120, 2**31 - 1

Printable = Annotated[str, Query(max_length=128, pattern=r"^[^\x00]*$")]


@router.get(STUDY + "/participants")
def participant_list(
    visit: Follower,
    only: Narrowed,
    search: Printable = "",
    status: Phase | Literal[""] = "",
    order: Order = "id",
    descending: bool = False,
    skip: Skip = 0,
) -> Response:
    listing = Listing(search.strip(), status or None, order, descending, skip, LISTED + 1)
    listed = overview.roster(*visit.acting, listing, only, visit.later)
    found = one_page(listed.answer or [], skip)
    asked = {"search": search, "status": status, "order": order, "descending": descending}
    asked |= {name: value for name, value in only._asdict().items() if value}
    form = {"asked": asked, "only": only, "phases": get_args(Phase)}
    page = visit.page("participants.html", 200, **found, **form, listed=listed)
    return refreshing(page, listed.answer is None)


@router.get(PARTICIPANT)
def participant_page(
    visit: Follower,
    participant: Identifier,
    only: Narrowed,
    before: Annotated[int, Query(ge=1, le=_LAST_INDEX)] = _LAST_INDEX,
    done: bool = False,
) -> Response:
    visit.study.protocol.schedule.check_component(only.component)
    story = overview.story(*visit.acting, participant, before, _POINTS_SHOWN, only.component)
    drawn = [
        (p.index, p.probability, p.action)
        for p in reversed(story.points)
        if p.component == (only.component or visit.study.protocol.learning_component)
        if p.status != "cancelled"
        if p.available and p.probability is not None and p.action is not None
    ]
    chores = on_offer(CHORES, visit, story.participant)
    if study_status(visit.runtime, visit.study) == "closed":
        chores = {name: chore for name, chore in chores.items() if name == "erase"}
    shown = only.component or visit.study.protocol.learning_component
    are_events = shown in visit.study.protocol.schedule.triggered
    chart = charts.timeline_chart(drawn, are_events) if drawn else None
    return visit.page(
        "participant.html",
        **story._asdict(),
        chart=chart,
        chores=chores,
        done=done,
        only=only,
        has_earlier=len(story.points) == _POINTS_SHOWN and story.points[-1].index > 1,
    )


@router.get(PARTICIPANT + "/decisions/{index}")
def decision_page(
    visit: Reader, participant: Identifier, index: Annotated[int, Path(ge=0, le=_LAST_INDEX)]
) -> Response:
    decision = lookups.get_decision(visit.runtime, visit.study, participant, index)
    study = visit.runtime.study(visit.study.id, decision.protocol_version)
    rules = study.parts[decision.arm, decision.component]
    benefit = chart = None
    mean, variance = decision.advantage_mean, decision.advantage_variance
    if mean is not None and variance is not None:
        policy = get_policy(visit.runtime, study, decision.policy_version)
        benefit = Estimate.of(mean, variance)
        curve = rules.keys.curve(policy.noise_variance)
        chart = charts.allocation_chart(curve, mean, variance, decision.probability)
    page = {"study": study, "who": participant, "d": decision}
    page |= {"reasons": REASONS, "causes": CANCELLATIONS}
    return visit.page("decision.html", 200, **page, rules=rules, benefit=benefit, chart=chart)
