"""The words of a queued text, which are worked out anew each time and never stored."""

from sqlalchemy import Connection

from app.service.runtime import Runtime, Study
from app.trial.dispatch import questions
from app.trial.states.design import State


def message_template(
    runtime: Runtime, db: Connection, study: Study, protocol_version: int, text_id: str | None
) -> str | None:
    """Return a message's text as the protocol had it at the decision, or None if it has none."""
    if text_id is None:
        return None
    return runtime.study_in(db, study.id, protocol_version).protocol.texts[text_id].text


def question_template(
    runtime: Runtime,
    db: Connection,
    study: Study,
    protocol_version: int,
    index: int,
    attributes: State | None,
) -> str | None:
    """Return a point's question as the protocol had it at the decision, for these attributes."""
    protocol = runtime.study_in(db, study.id, protocol_version).protocol
    question = protocol.keys_for(None, protocol.schedule.component_of(index)).question
    return questions.wording(protocol, question, attributes or {}) if question else None
