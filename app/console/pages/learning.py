"""The page that shows what a study's policy has learned."""

from fastapi import APIRouter, Response

from app.console import charts
from app.console.visits import STUDY, Reader
from app.service.learning.insight import insight

router = APIRouter()


@router.get(STUDY + "/learning")
def learning_page(visit: Reader) -> Response:
    """Show the estimated effects over the policy's versions, and how participants differ."""
    learned = insight(visit.runtime, visit.study)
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
    return visit.page("learning.html", learned=learned, panels=panels, spread=spread)
