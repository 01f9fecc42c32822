from typing import Annotated

from app.api import examples, schemas
from app.api.dependencies import STUDY, Admin, AnyAuditor, Auditor, keyed_router
from app.api.paging import ByName, listing
from app.service.studies import creation, lookups

router = keyed_router("studies")


@router.post("/v1/studies", status_code=201, response_model=schemas.Study)
def create_study(call: Admin, new: Annotated[creation.NewStudy, examples.STUDY]) -> object:
    """For an admin. The protocol is frozen from here on."""
    study = creation.create_study(call.runtime, call.caller.actor, new)
    return lookups.describe_study(call.runtime, study, with_seed=True)


@router.get(
    "/v1/studies", response_model=schemas.Listing[schemas.Study], response_model_exclude_unset=True
)
def list_studies(call: AnyAuditor, page: ByName) -> object:
    """For an auditor: the studies that the key reaches."""
    return listing(lookups.list_studies(call.runtime, call.caller.study_id, page))


@router.get(STUDY, response_model=schemas.Study, response_model_exclude_unset=True)
def get_study(call: Auditor) -> object:
    """For an auditor. Only an admin sees the seed, which foretells every draw."""
    return lookups.describe_study(call.runtime, call.study, call.caller.role == "admin")
