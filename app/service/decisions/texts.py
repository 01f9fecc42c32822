"""Which text a dispatched message gets. The service and `verify` both ask here."""

from collections.abc import Iterable

from app.service.runtime import Study
from app.store.decisions.records import StoredDecision
from app.trial.dispatch.texts import choose_text
from app.trial.protocol.text_checks import MESSAGE_KIND
from app.trial.states.design import State


def has_text(study: Study, decision: StoredDecision) -> bool:
    """Return whether the service is to choose a text for this decision."""
    return bool(decision.origin == "dispatched" and decision.action and study.protocol.texts)


def text_id_for(
    study: Study, decision: StoredDecision, attributes: State, used: Iterable[str]
) -> str | None:
    """Draw the id of a message's text, after those that the participant has `used`.

    It is None if no text fits. To fail would lose only the points that drew a message.
    """
    protocol = study.protocol
    point = protocol.schedule.point(decision.index)
    levels = levels_of(decision)
    try:
        return choose_text(
            protocol, study.seed, decision.participant_id, point, levels, attributes, used
        )
    except LookupError:
        return None


def levels_of(decision: StoredDecision) -> dict[str, str]:
    """Return the level that was drawn for each factor of a message, and its kind if it has one."""
    levels = {name: drawn["level"] for name, drawn in (decision.factors or {}).items()}
    return levels | {MESSAGE_KIND: decision.message} if decision.message else levels
