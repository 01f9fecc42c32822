"""When a point's question is open, and how it is worded for one person."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

from app.trial.dispatch.texts import attributes_in_force
from app.trial.protocol.dispatch_tables import Question
from app.trial.protocol.protocol import Protocol


def window(question: Question, moment: datetime) -> tuple[datetime, datetime]:
    """Return when the question of a point at this moment is asked, and when it closes, in UTC."""
    asked_at = moment.astimezone(UTC) + timedelta(minutes=question.after_minutes)
    return asked_at, asked_at + timedelta(minutes=question.open_minutes)


def wording(
    protocol: Protocol, question: Question, attributes: Mapping[str, float | str | None]
) -> str:
    """Return the question's template for someone with these attributes, as in their language."""
    in_force = attributes_in_force(protocol, attributes)
    for attribute, wordings in question.text_by.items():
        return wordings.get(str(in_force[attribute]), question.text)
    return question.text
