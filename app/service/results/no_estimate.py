"""Why an estimate cannot be given, and whether more data would cure that."""

from pydantic import Field

from app.service.answers import Answer


class NoEstimate(Answer):
    """The reason that stands in the place of an estimate."""

    reason: str
    more_data_helps: bool = Field(description="False if waiting will not bring an estimate.")


ONLY_AFTER_A_MESSAGE = NoEstimate(
    reason="no point without a message has this outcome, so there is nothing to compare; an "
    "outcome that can only happen after a message, such as a reply, shows no effect",
    more_data_helps=False,
)


def too_early(cause: str) -> NoEstimate:
    """Return the reason for an estimate that only lacks data."""
    return NoEstimate(reason=f"too little is known yet: {cause}", more_data_helps=True)
