from urllib.parse import quote

from fastapi import APIRouter, Response

from app.console.rendering import PREFIX, redirect, render
from app.console.visits import STUDY, Reader, SignedIn
from app.postgres.paging import EVERYTHING
from app.service.audit.export import column_meanings, data_dictionary, export
from app.service.monitoring.overview import overview
from app.service.studies import lookups
from app.trial.fields import OptionalReason, parse_value
from app.web.downloads import CsvResponse, CsvStream, attachment

router = APIRouter()


@router.get("/")
def home(visit: SignedIn) -> Response:
    found = lookups.list_studies(visit.runtime, visit.caller.study_id, EVERYTHING).rows
    links = [f"{PREFIX}/studies/{quote(study['id'], safe='')}" for study in found]
    if len(found) == 1:
        return redirect(links[0])
    return render(visit.request, "studies.html", studies=list(zip(found, links, strict=True)))


@router.get(STUDY)
def study_overview(visit: Reader) -> Response:
    return render(visit.request, "overview.html", view=overview(visit.runtime, visit.study))


@router.get(STUDY + "/protocol")
def protocol(visit: Reader) -> Response:
    frozen = lookups.describe_study(visit.runtime, visit.study, with_seed=False)
    return render(visit.request, "protocol.html", frozen=frozen)


@router.get(STUDY + "/export")
def export_page(visit: Reader) -> Response:
    return render(visit.request, "export.html", columns=column_meanings(visit.study))


@router.post(STUDY + "/export")
def download_export(visit: Reader) -> Response:
    reason = parse_value(OptionalReason, visit.form.fields.get("reason"), "reason")
    return CsvStream(export(visit.runtime, visit.actor, visit.study, reason), "export.csv")


@router.get(STUDY + "/export/dictionary")
def download_dictionary(visit: Reader) -> Response:
    return CsvResponse(data_dictionary(visit.study), headers=attachment("export.dictionary.csv"))
