from fastapi import APIRouter, Response

from app.console.charts import mean_reward_chart
from app.console.rendering import address, redirect, refreshing
from app.console.visits import STUDY, Follower, Narrowed, Reader, SignedIn
from app.postgres.paging import EVERYTHING
from app.service.audit.export import column_meanings, data_dictionary, export
from app.service.monitoring.groups import groupings
from app.service.monitoring.overview import by_attribute, overview
from app.service.monitoring.settings import get_monitoring
from app.service.studies import lookups
from app.service.studies.answers import Study
from app.trial.protocol.describing import explained
from app.web.downloads import CsvResponse, CsvStream, attachment

router = APIRouter()


@router.get("/")
def home(visit: SignedIn) -> Response:
    found = _studies(visit)
    return redirect(found[0][1]) if len(found) == 1 else study_list(visit)


@router.get("/studies")
def study_list(visit: SignedIn) -> Response:
    return visit.page("studies.html", studies=_studies(visit))


@router.get(STUDY)
def study_overview(visit: Follower, only: Narrowed, by: str = "") -> Response:
    view = overview(*visit.acting, only, visit.later)
    groups = by_attribute(*visit.acting, by, only, visit.later) if by else None
    daily, keys = view.counts.answer, visit.study.protocol.keys_for(None, only.component)
    page = visit.page(
        "overview.html",
        view=view,
        daily=daily,
        only=only,
        by=by,
        groups=groups,
        groupings=groupings(visit.study.protocol, visit.actor.is_blinded),
        chart=daily and daily.mean_rewards and mean_reward_chart(daily.mean_rewards, keys.reward),
        alerts=get_monitoring(visit.runtime, visit.study),
    )
    return refreshing(page, any(one and one.answer is None for one in (view.counts, groups)))


@router.get(STUDY + "/protocol")
def protocol(visit: Follower) -> Response:
    frozen = lookups.describe_study(*visit.acting)
    settings = [pair for pair in explained(visit.study.protocol) if pair[0] in frozen.protocol]
    return visit.page("protocol.html", frozen=frozen, settings=settings)


@router.get(STUDY + "/export")
def export_page(visit: Reader) -> Response:
    return visit.page("export.html", columns=column_meanings(visit.runtime, visit.study))


@router.post(STUDY + "/export")
def download_export(visit: Reader) -> Response:
    reason = visit.form.optional_reason()
    return CsvStream(export(*visit.acting, reason), "export.csv")


@router.get(STUDY + "/export/dictionary")
def download_dictionary(visit: Reader) -> Response:
    dictionary = data_dictionary(visit.runtime, visit.study)
    return CsvResponse(dictionary, headers=attachment("export.dictionary.csv"))


def _studies(visit: SignedIn) -> list[tuple[Study, str]]:
    """Each with its address."""
    found = lookups.list_studies(visit.runtime, visit.actor, visit.caller.study_id, EVERYTHING).rows
    return [(study, address(visit.request, "studies", study.id)) for study in found]
