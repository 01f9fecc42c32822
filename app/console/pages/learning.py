"""The page that shows what a study's policy has learned."""

from fastapi import APIRouter, Response

from app.console import charts
from app.console.visits import STUDY, Reader
from app.service.learners import StudyLearner
from app.service.learning.insight import Insight, insight
from app.service.results.looks import log_look

router = APIRouter()


@router.get(STUDY + "/learning")
def learning_page(visit: Reader, component: str = "") -> Response:
    """Show how far a policy has got. Its effects are shown only while they are the priors."""
    learner = visit.study.learner_named(component or None)
    learned = insight(visit.runtime, learner)
    if learned.latest.version:
        return visit.page("learning.html", learner=learner, learned=learned, shows_effects=False)
    return _page_with_effects(visit, learner, learned)


@router.post(STUDY + "/learning")
def look_at_learning(visit: Reader, component: str = "") -> Response:
    """Show the effects that a policy has learned. The look is logged."""
    learner = visit.study.learner_named(component or None)
    learned = insight(visit.runtime, learner)
    if learned.latest.version:
        whose = f" of {learner.shown_name}" if learner.shown_name else ""
        what = f"what policy version {learned.latest.version}{whose} has learned"
        log_look(*visit.acting, what, visit.form.optional_reason())
    return _page_with_effects(visit, learner, learned)


def _page_with_effects(visit: Reader, learner: StudyLearner, learned: Insight) -> Response:
    """Render the estimated effects over the policy's versions, and how participants differ."""
    # The first versions' wide intervals run off the chart, or they would flatten the rest.
    first_settled = learned.latest.version // 5
    values = []
    for effect in learned.effects:
        for version, estimate in effect.by_version.items():
            values.append(estimate.estimate)
            if version >= first_settled:
                values += [estimate.ci_low, estimate.ci_high]
    shared_scale = min(0.0, *values), max(0.0, *values)
    panels = [
        (effect, charts.effect_chart(effect.by_version, shared_scale)) for effect in learned.effects
    ]
    spread = learned.participant_effects and charts.histogram(
        learned.participant_effects, "Participants by their own effect", "effect of a message"
    )
    return visit.page(
        "learning.html",
        learner=learner,
        learned=learned,
        shows_effects=True,
        panels=panels,
        spread=spread,
    )
