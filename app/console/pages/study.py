"""The list of studies, and a study's overview, protocol and export."""

from fastapi import APIRouter, Response

from app.console.charts import mean_reward_chart
from app.console.people_form import Author, options_in
from app.console.rendering import address, redirect, refreshing
from app.console.resubmission import mark_as_review
from app.console.visits import STUDY, ArmAndComponentFilter, Follower, Reader, SignedIn, StudyVisit
from app.postgres.paging import EVERYTHING
from app.service.access import blinding
from app.service.archive.options import ArchiveOptions
from app.service.archive.people import uploaded_request
from app.service.archive.writing import people_notes
from app.service.archive.zipping import zipped_archive
from app.service.audit.export import export
from app.service.audit.export_columns import column_meanings, data_dictionary
from app.service.monitoring.groups import groupings
from app.service.monitoring.overview import PageFilter, by_attribute, overview
from app.service.monitoring.settings import get_monitoring
from app.service.results.looks import log_look
from app.service.studies import lookups
from app.service.studies.answers import Study
from app.trial.dispatch.listing import listed_questions, listed_texts
from app.trial.errors import Invalid
from app.trial.protocol.describing import explained
from app.web.downloads import CsvResponse, CsvStream, ZipStream, attachment

router = APIRouter()


@router.get("/")
def home(visit: SignedIn) -> Response:
    """Go to the visitor's study if they have only one, and otherwise list their studies."""
    studies = _studies(visit)
    if len(studies) != 1:
        return study_list(visit)
    _, url = studies[0]
    return redirect(url)


@router.get("/studies")
def study_list(visit: SignedIn) -> Response:
    """List the studies that the visitor may see."""
    return visit.page("studies.html", studies=_studies(visit))


@router.get(STUDY)
def study_overview(visit: Follower, only: ArmAndComponentFilter, by: str = "") -> Response:
    """Show how the study is going and, with `by`, how each group of that attribute is."""
    return _overview_page(visit, only, by, is_a_look=False)


@router.post(STUDY)
def look_at_an_arms_outcome(visit: Reader, only: ArmAndComponentFilter, by: str = "") -> Response:
    """Show the Overview with the chosen arm's mean reward. The look is logged."""
    return _overview_page(visit, only, by, is_a_look=True)


def _overview_page(visit: StudyVisit, only: PageFilter, by: str, is_a_look: bool) -> Response:
    """Render the Overview. Arms' mean rewards can be compared, so only a look shows one."""
    view = overview(*visit.acting, only, visit.later)
    groups = by_attribute(*visit.acting, by, only, visit.later) if by else None
    daily = view.counts.answer
    keys = visit.study.protocol.keys_for(None, only.component)
    chart = None
    if daily and daily.mean_rewards and (is_a_look or not only.arm):
        chart = mean_reward_chart(daily.mean_rewards, keys.reward)
        if only.arm:
            what = f"the mean reward in the arm {only.arm}"
            what += f", for {only.component}" if only.component else ""
            log_look(*visit.acting, what, visit.form.optional_reason())
    page = visit.page(
        "overview.html",
        view=view,
        daily=daily,
        only=only,
        by=by,
        groups=groups,
        groupings=groupings(visit.study.protocol, visit.actor.is_blinded),
        chart=chart,
        alerts=get_monitoring(visit.runtime, visit.study),
    )
    is_counting = any(counted and counted.answer is None for counted in (view.counts, groups))
    return refreshing(page, is_counting)


@router.get(STUDY + "/protocol")
def protocol(visit: Follower) -> Response:
    """Show the protocol in sentences, with only the keys that the visitor may see."""
    described = lookups.describe_study(*visit.acting)
    keys = visit.study.protocol
    visible = blinding.protocol(visit.actor, dict(keys))  # with those that only a component sets
    return visit.page(
        "protocol.html",
        frozen=described,
        settings=[(key, sentence) for key, sentence in explained(keys) if key in visible],
        texts=listed_texts(keys) if "texts" in visible else [],
        questions=listed_questions(keys) if "question" in visible else [],
    )


@router.get(STUDY + "/export")
def export_page(visit: Reader) -> Response:
    """Show the form that downloads the export, and what each of its columns means."""
    return _export_page(visit, notes=None)


def _export_page(visit: StudyVisit, notes: list[str] | None) -> Response:
    """Render the Export page, with the notes on a people file if one was checked."""
    columns = column_meanings(visit.runtime, visit.study)
    stated = {} if notes is None else visit.form.fields
    return visit.page("export.html", columns=columns, notes=notes, stated=stated)


@router.post(STUDY + "/export")
def download_export(visit: Reader) -> Response:
    """Stream the study's export as CSV."""
    reason = visit.form.optional_reason()
    return CsvStream(export(*visit.acting, reason), "export.csv")


@router.post(STUDY + "/export/archive")
def download_archive(visit: Author) -> Response:
    """Stream the study's de-identified archive as a zip, or first show the notes on its people."""
    form = visit.form
    options = options_in(form, ArchiveOptions, "versus")
    if "check" not in form.fields:
        pieces = zipped_archive(*visit.acting, options, form.file, form.optional_reason())
        return ZipStream(pieces, "archive.zip")
    if not (people := uploaded_request(form.file, options)):
        raise Invalid("invalid_input", "file: choose the table that is to be checked")
    mark_as_review(visit.request)  # it tells of the people file, which is never stored
    return _export_page(visit, people_notes(*visit.acting, people))


@router.get(STUDY + "/export/dictionary")
def download_dictionary(visit: Reader) -> Response:
    """Download the export's data dictionary as CSV."""
    dictionary = data_dictionary(visit.runtime, visit.study)
    return CsvResponse(dictionary, headers=attachment("export.dictionary.csv"))


def _studies(visit: SignedIn) -> list[tuple[Study, str]]:
    """Return the studies that the visitor may see, each with the address of its page."""
    studies = lookups.list_studies(
        visit.runtime, visit.actor, visit.caller.study_id, EVERYTHING
    ).rows
    return [(study, address(visit.request, "studies", study.id)) for study in studies]
