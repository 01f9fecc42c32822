from fastapi import APIRouter, Response

from app.console import charts
from app.console.visits import STUDY, Reader
from app.service.learning.insight import insight

router = APIRouter()


@router.get(STUDY + "/learning")
def learning_page(visit: Reader) -> Response:
    learned = insight(visit.runtime, visit.study)
    # The first versions' wide intervals run off the chart, or they would flatten the rest.
    settled = learned.latest.version // 5
    estimates = [item for effect in learned.effects for item in effect.by_version.items()]
    values = [v for at, found in estimates for v in (found if at >= settled else found[:1])]
    shared_scale = min(0.0, *values), max(0.0, *values)
    panels = [(e, charts.effect_chart(e.by_version, shared_scale)) for e in learned.effects]
    spread = learned.own_effects and charts.histogram(
        learned.own_effects, "Participants by their own effect", "effect of a message"
    )
    return visit.page("learning.html", learned=learned, panels=panels, spread=spread)
