"""The list of a study's participants, and the pages of one participant and of one decision."""

from typing import Annotated, Any, Literal, get_args

from fastapi import APIRouter, Path, Query, Response

from app.console import charts
from app.console.pages.participant_actions import PARTICIPANT_ACTIONS, stages_on_request
from app.console.paging import PAGE_SIZE, Skip, one_page
from app.console.rendering import refreshing
from app.console.staff_actions import offered_actions
from app.console.visits import (
    PARTICIPANT,
    STUDY,
    ArmAndComponentFilter,
    Follower,
    Reader,
    StudyVisit,
)
from app.service.access.callers import Permission
from app.service.decisions import lookups
from app.service.dispatch.conversation import MOST_ENTRIES, conversation_of
from app.service.learning.lookups import get_policy
from app.service.monitoring import overview
from app.service.participants.contacts import get_contact
from app.service.participants.past_actions import past_actions
from app.service.studies.lookups import study_status
from app.store.monitoring.count_scope import Phase
from app.store.monitoring.listing import ListRequest, Order
from app.trial.assignment.availability import CANCELLATIONS, DISPATCHED_REASONS, REASONS
from app.trial.assignment.qualifying import NOT_QUALIFIED
from app.trial.dispatch.meanings import FOR_STAFF
from app.trial.fields import Identifier
from app.trial.learning.reward_model import Estimate
from app.trial.protocol.stages import Pathway

router = APIRouter()

_POINTS_SHOWN = 120
_TEXTS_SHOWN = 12
_SENDING_WORDS = {
    "waiting": "It is waiting to be sent",
    "sending": "It is being sent",
    "sent": "The channel took it",
    "delivered": "It arrived",
    "unknown": "Nobody knows whether it went",
    "failed": "It did not arrive",
    "stopped": "It was stopped",
    "expired": "It expired before the channel took it",
}
_LAST_INDEX = 2**31 - 1  # the largest that the database's integer holds

Printable = Annotated[str, Query(max_length=128, pattern=r"^[^\x00]*$")]


@router.get(STUDY + "/participants")
def participant_list(
    visit: Follower,
    only: ArmAndComponentFilter,
    search: Printable = "",
    status: Phase | Literal[""] = "",
    order: Order = "id",
    descending: bool = False,
    skip: Skip = 0,
) -> Response:
    """List one page of the participants who match the search and the filters."""
    listing = ListRequest(
        search=search.strip(),
        phase=status or None,
        order=order,
        descending=descending,
        skip=skip,
        limit=PAGE_SIZE + 1,
    )
    listed = overview.list_progress(*visit.acting, listing, only, visit.later)
    paging = one_page(listed.answer or [], skip)
    query = {"search": search, "status": status, "order": order, "descending": descending}
    query |= {name: value for name, value in only._asdict().items() if value}
    form = {"query": query, "only": only, "phases": get_args(Phase)}
    page = visit.page("participants.html", 200, **paging, **form, listed=listed)
    return refreshing(page, listed.answer is None)


@router.get(PARTICIPANT)
def participant_page(
    visit: Follower,
    participant: Identifier,
    only: ArmAndComponentFilter,
    skip: Skip = 0,
    skip_history: Skip = 0,
    texts: Annotated[int, Query(ge=1, le=MOST_ENTRIES)] = _TEXTS_SHOWN,
    done: bool = False,
) -> Response:
    """Show a participant, with a chart and the latest of their History, texts and points."""
    visit.study.protocol.schedule.check_component(only.component)
    story = overview.participant_details(
        *visit.acting, participant, skip, _POINTS_SHOWN + 1, only.component
    )
    points = story.points[:_POINTS_SHOWN]
    history = past_actions(*visit.acting, participant, skip_history, PAGE_SIZE + 1)
    charted_component = only.component or visit.study.protocol.learning_component
    drawn = [
        (point.index, point.probability, point.action)
        for point in reversed(points)
        if point.component == charted_component
        if point.status != "cancelled"
        if point.available and point.probability is not None and point.action is not None
    ]
    actions = offered_actions(PARTICIPANT_ACTIONS, visit, story.participant)
    if not stages_on_request(visit):
        actions.pop("stage", None)
    if study_status(visit.runtime, visit.study) == "closed":
        actions = {name: action for name, action in actions.items() if name == "erase"}
    has_gaps = not visit.study.protocol.schedule.is_plain
    chart = charts.timeline_chart(drawn, are_counted=has_gaps) if drawn else None
    may_see_contact = visit.caller.role in Permission.ENROL.value
    return visit.page(
        "participant.html",
        contact=get_contact(visit.runtime, visit.study, participant) if may_see_contact else None,
        **story._replace(points=points)._asdict(),
        **_conversation(visit, participant, texts),
        history=history,
        not_qualified=NOT_QUALIFIED,
        **one_page(history.entries, skip_history),
        chart=chart,
        offered_actions=actions,
        done=done,
        only=only,
        earlier_points=skip + _POINTS_SHOWN if story.points[_POINTS_SHOWN:] else None,
    )


def _conversation(visit: StudyVisit, participant_id: str, most: int) -> dict[str, Any]:
    """Return a template's `conversation`, and as `more_texts` the length of a longer one.

    Blinded staff get none, since a message, or a reply to one, tells the arm.
    """
    if visit.actor.is_blinded or not visit.study.protocol.dispatched:
        return {"conversation": None}
    conversation = conversation_of(visit.runtime, visit.caller, visit.study, participant_id, most)
    may_have_more = len(conversation.entries) == most < MOST_ENTRIES
    more_texts = min(10 * most, MOST_ENTRIES) if may_have_more else None
    return {"conversation": conversation, "more_texts": more_texts}


@router.get(PARTICIPANT + "/decisions/{index}")
def decision_page(
    visit: Reader, participant: Identifier, index: Annotated[int, Path(ge=0, le=_LAST_INDEX)]
) -> Response:
    """Explain one decision, by the version of the protocol that it was made under."""
    decision = lookups.get_decision(visit.runtime, visit.study, participant, index)
    study = visit.runtime.study(visit.study.id, decision.protocol_version)
    rules = study.rules_of(Pathway.of(decision.arm, decision.stages), decision.component)
    learner = study.learner_read_by(decision.component)
    benefit = None
    chart = None
    mean, variance = decision.advantage_mean, decision.advantage_variance
    if mean is not None and variance is not None:
        policy = get_policy(visit.runtime, learner, decision.policy_version)
        benefit = Estimate.of(mean, variance)
        curve = rules.keys.curve(policy.noise_variance)
        chart = charts.allocation_chart(curve, mean, variance, decision.probability)
    return visit.page(
        "decision.html",
        study=study,
        participant_id=participant,
        d=decision,
        reasons=REASONS | DISPATCHED_REASONS if decision.origin == "dispatched" else REASONS,
        sending_words=_SENDING_WORDS,
        inbox_causes=FOR_STAFF,
        causes=CANCELLATIONS,
        rules=rules,
        learner=learner,
        benefit=benefit,
        chart=chart,
    )
