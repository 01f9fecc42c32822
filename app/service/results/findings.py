"""All that is known about one outcome of one component, for Results and the closed report alike."""

from typing import NamedTuple

from pydantic import Field
from sqlalchemy import Connection

from app.service.answers import Answer
from app.service.results.comparisons import Comparer, Comparison
from app.service.results.effects import MessageEffect, effect_in
from app.service.results.no_estimate import NoEstimate
from app.service.results.topics import Topic, topics_of
from app.service.runtime import Study
from app.store import results
from app.trial.protocol.protocol import Protocol


class ArmDose(Answer):
    """How many messages were assigned in one arm. The excluded are left out."""

    arm: str
    participants: int
    days: int = Field(description="Participant-days with a decision.")
    messages: int
    most_in_a_day: int = Field(description="For one participant.")
    randomised: int = Field(description="Points.")
    randomised_sent: int = Field(description="Those of them that had a message.")


class Findings(NamedTuple):
    """A topic's estimates. One that cannot be made has a reason, and hides no other."""

    topic: Topic
    effect: MessageEffect | None
    no_effect: NoEstimate | None
    not_moderated: NoEstimate | None  # why the effect is not given by the moderator that was asked
    comparisons: list[Comparison]


def findings_in(
    db: Connection, study: Study, comparer: Comparer, topic: Topic, moderator: str | None
) -> Findings:
    """Estimate a message's effect on the topic's outcome, and make the design's comparisons."""
    if why_not := why_not_collected(study.protocol, topic):
        return Findings(topic, None, why_not, None, [])
    effect, not_moderated = effect_in(db, study, topic, moderator)
    if isinstance(effect, NoEstimate):
        return Findings(topic, None, effect, None, comparer.compare(topic))
    return Findings(topic, effect, None, not_moderated, comparer.compare(topic))


def why_not_collected(protocol: Protocol, topic: Topic) -> NoEstimate | None:
    """Say so if the topic's outcome belongs only to other components."""
    if topic in topics_of(protocol):
        return None
    reason = f"the component “{topic.component}” does not collect {topic.outcome_in_words}"
    return NoEstimate(reason=reason, more_data_helps=False)


def dose_by_arm(db: Connection, study: Study, component: str | None) -> list[ArmDose]:
    """Return each arm's dose of one component's messages, or else of all."""
    rows = results.dose_by_arm(db, study.id, list(study.protocol.arms), component)
    return list(map(ArmDose.model_validate, rows))
