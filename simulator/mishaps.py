"""How often simulated phones, participants and staff depart from the ideal."""

from typing import Annotated

from pydantic import Field

from app.trial.fields import Input, TimeZone
from app.trial.protocol.declaring import MAX_DAYS

_Share = Annotated[float, Field(ge=0, le=1)]


class Mishaps(Input):
    """How often phones, participants and staff depart from the ideal. By default they never do."""

    stagger_days: int = Field(default=0, ge=0, le=MAX_DAYS)  # entry is spread over so many days
    time_zones: list[TimeZone] = Field(default_factory=list)  # if empty, the protocol's
    missed: _Share = 0.0  # points that are never reported
    late: _Share = 0.0  # points that are reported late, undecided
    unavailable: _Share = 0.0  # points at which no message may be sent
    retries: _Share = 0.0  # requests that are sent twice
    dropouts: _Share = 0.0  # participants who stop early
    travellers: _Share = 0.0  # participants who change time zone
    corrections: _Share = 0.0  # participants whose records staff get wrong, and then mend
    retractions: _Share = 0.0  # participants who have a reward retracted
    offline: _Share = 0.0  # days on which a phone is offline
    # These three are only for a protocol with `dispatch`.
    odd_spelling: _Share = 0.0  # answers in another letter case and spacing
    nonsense: _Share = 0.0  # questions that first get a reply which is no answer
    opt_outs: _Share = 0.0  # participants who reply STOP, of whom half later reply START


REALISTIC = Mishaps(
    stagger_days=7,
    time_zones=["America/Detroit", "America/Los_Angeles", "Europe/Berlin", "Asia/Kolkata"],
    missed=0.05,
    late=0.05,
    unavailable=0.03,
    retries=0.05,
    dropouts=0.1,
    travellers=0.1,
    corrections=0.1,
    retractions=0.1,
    odd_spelling=0.2,
    nonsense=0.03,
    opt_outs=0.1,
)
